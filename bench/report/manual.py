"""Refreshes the generated parts of docs/evaluation.md, which lie between pairs of comments."""

import re
from pathlib import Path

from .chart import Chart, to_svg
from .results import ReportError, Results
from .tables import comparisons


def comparison_markdown(results: Results) -> str:
    return "\n".join([*(table.markdown() for table in comparisons(results)),
                      "".join(f"- {run.describe()}\n" for run in results.runs)])


def _replace(text: str, name: str, content: str) -> str:
    begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->"
    text, count = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n{content}\n{end}", text,
                          flags=re.DOTALL)
    if count != 1:
        raise ReportError(f"the page needs one '{begin.strip()}' and one '{end}'")
    return text


def update_page(page: Path, results: Results, charts: list[Chart]) -> None:
    links = "".join(f"![{chart.title}](figures/{chart.name}.svg)\n" for chart in charts)
    text = _replace(page.read_text("utf-8"), "comparison", comparison_markdown(results))
    text = _replace(text, "charts", links)
    folder = page.parent / "figures"
    folder.mkdir(exist_ok=True)
    for chart in charts:
        (folder / f"{chart.name}.svg").write_text(to_svg(chart), "utf-8")
    page.write_text(text, "utf-8")
