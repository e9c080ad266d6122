"""One HTML page that holds everything, and loads nothing."""

from html import escape

from .chart import Chart, to_svg
from .figures import consolidation_charts, policy_charts, sizing_chart
from .results import Results, Run
from .tables import Table, comparisons, consolidation_table, cost_table, policy_table

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1320px; margin: 0 auto; padding: 16px 20px 48px; }
p, ul { max-width: 52em; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
.charts { display: grid; gap: 16px;
          grid-template-columns: repeat(auto-fill, minmax(min(480px, 100%), 1fr)); }
svg { width: 100%; height: auto; border: 1px solid #e4e4e4; box-sizing: border-box; }
.table { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 4px 16px 4px 0; border-bottom: 1px solid #e4e4e4; }
summary { cursor: pointer; margin-top: 12px; font-weight: 600; }
.warning { background: #fff4d6; border-left: 4px solid #e69f00; padding: 8px 12px; }
"""

INTRODUCTION = """<p>This repeats section 4 of HP Labs report HPL-2011-31, <i>Disaggregated Memory
Benefits for Server Consolidation</i>, with memblade. Ratios are medians of interleaved rounds, with
their range in brackets. docs/evaluation.md gives the method.</p>
<p><b>Max</b> has local memory for every guest, and <b>Base</b> for half of them. <b>CBPS</b> is
Base with identical pages shared. <b>DM</b> is Base with the rest on a memory blade, and
<b>DM+CBPS</b> has both. "Full" means as many guests as Max holds.</p>"""


def _table(table: Table) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return ('<div class="table"><table>' + line("th", table.headings)
            + "".join(line("td", row) for row in table.rows) + "</table></div>")


def _folded(table: Table) -> str:
    return f"<details><summary>{escape(table.title)}</summary>{_table(table)}</details>"


def _charts(charts: list[Chart]) -> str:
    return '<div class="charts">' + "".join(map(to_svg, charts)) + "</div>"


def _warning(words: str) -> str:
    return f'<p class="warning">{escape(words)}</p>'


def _consolidation(run: Run) -> list[str]:
    parts = [f"<h2>Consolidation ({escape(run.kind)})</h2>"]
    if run.rows(emulated=True):
        parts.append(_warning("These VMs ran on emulated CPUs. Emulation slows the guests but not "
                              "the paging, so paging looks cheaper than it would under KVM."))
    if run.document["machine"]["cores"] < run.capacity:
        parts.append("<p>This machine has fewer cores than guests, so saturated throughput stops "
                     "growing early. The fixed load shows how many guests are served well.</p>")
    parts += [_charts(consolidation_charts(run)), _folded(consolidation_table(run))]
    return parts + ([_folded(cost_table(run))] if run.plans else [])


def to_html(results: Results) -> str:
    parts = ["<h1>memblade: the report's evaluation, repeated</h1>", INTRODUCTION]
    parts += [_warning(run.describe()) for run in results.runs if not run.document["complete"]]
    if any(plan["prices_assumed"] for run in results.runs for plan in run.plans.values()):
        parts.append(_warning("Costs rest on assumed prices, since the report gives none. "
                              "Sizes in TiB are the memory of one Max server."))
    for table in comparisons(results):
        parts += [f"<h2>{escape(table.title)}</h2>", _table(table)]
    if results.policies:
        parts += ["<h2>Replacement policies</h2>", _charts(policy_charts(results.policies)),
                  _folded(policy_table(results.policies))]
    for run in results.consolidations:
        parts += _consolidation(run)
    if results.sizings:
        parts += ["<h2>Sizing by slowdown</h2>", _charts([*map(sizing_chart, results.sizings)])]
    parts += ["<h2>Runs</h2><ul>", *(f"<li>{escape(run.describe())}</li>" for run in results.runs),
              "</ul>"]
    return ('<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>memblade evaluation</title><style>{STYLE}</style></head><body>\n"
            + "\n".join(parts) + "\n</body></html>\n")
