"""The report's figures 6 to 10, and the charts that we add to them."""

from typing import Any, Callable

from .chart import COLOURS, Chart, Point, Series
from .results import SERVER_TIB, Row, Run, planned

STYLES = {"Max": 0, "Base": 1, "CBPS": 2, "DM": 3, "DM+CBPS": 4, "KSM+swap": 5,
          "round-robin": 1, "clock": 2, "adaptive": 3}
RANGE_NOTE = "Medians, with the range of the rounds."


def _point(row: Row, key: str, factor: float = 1) -> Point | None:
    if row.get(key) is None:
        return None
    return Point(*(factor * row.get(key + end, row[key]) for end in ("", "_low", "_high")))


def _series(run: Run, name_key: str, x_key: str, point: Callable[[Row], Point | None],
            **wanted: Any) -> list[Series]:
    found = []
    for index, name in enumerate(run.values(name_key, **wanted)):
        rows = {row[x_key]: row for row in run.rows(**wanted, **{name_key: name})}
        points = [point(rows[x]) if x in rows else None for x in run.values(x_key, **wanted)]
        if any(points):
            found.append(Series(name, STYLES.get(name, index % len(COLOURS)), points))
    return found


def duration(ns: float) -> str:
    return f"{ns / 1e6:g} ms" if ns >= 1e6 else f"{ns / 1e3:g} µs"


def policy_charts(run: Run) -> list[Chart]:
    def bars(name: str, title: str, key: str, unit: str) -> Chart:
        return Chart(name, title, RANGE_NOTE, "Guests", unit,
                     [str(count) for count in run.values("guests", sweep="guests")],
                     _series(run, "policy", "guests", lambda row: _point(row, key), sweep="guests"),
                     bars=True)

    charts = [
        bars("figure-6", "Figure 6: remote accesses in mstress", "remote_accesses",
             "Pages read and written"),
        bars("figure-7", "Figure 7: time spent selecting victims", "victim_selection_seconds",
             "Seconds"),
        bars("figure-8", "Figure 8: mstress run time", "seconds", "Seconds"),
        Chart("latency-sweep", "Where careful selection pays", f"Lower is faster. {RANGE_NOTE}",
              "Latency added to the blade", "Run time, where round-robin's is 1",
              [duration(ns) for ns in run.values("latency_ns", sweep="latency")],
              _series(run, "policy", "latency_ns", lambda row: _point(row, "time_vs_round_robin"),
                      sweep="latency")),
    ]
    return [chart for chart in charts if chart.series]


def _value_point(run: Run, row: Row) -> Point | None:
    """Guests times their speed, over the server's cost. A full Max server is 1."""
    plan = run.plans[SERVER_TIB[-1]]
    ours, reference = planned(plan, row["configuration"]), planned(plan, "Max")
    if not ours or not reference:
        return None
    return _point(row, "versus_max",
                  row["guests"] / run.capacity * reference["server_cost"] / ours["server_cost"])


def consolidation_charts(run: Run) -> list[Chart]:
    first = run.rows()[0]
    suffix = "" if run.kind == "native" else "-vm"
    caveat = "Emulation flatters paging. " if first["emulated"] else ""

    def chart(name: str, title: str, note: str, unit: str, point: Callable[[Row], Point | None],
              counts: bool = False) -> Chart:
        return Chart(name + suffix, f"{title} ({run.kind})", caveat + note, "Guests", unit,
                     [str(count) for count in run.values("guests")],
                     _series(run, "configuration", "guests", point), bars=counts, whole=counts)

    charts = [chart("figure-9", "Figure 9: total throughput",
                    f"{run.document['machine']['cores']} cores. A line ends where guests no longer "
                    "fit.", "Transactions a second", lambda row: _point(row, "throughput"))]
    if "limit_ms" in first:
        charts.append(chart("fixed-load", "Guests that meet the latency limit",
                            f"{first['offered_rate']} transactions a second each; 90% within "
                            f"{first['limit_ms']:.1f} ms.", "Guests within the limit",
                            lambda row: _point(row, "guests_within_limit"), counts=True))
    charts.append(chart("remote-reads", "Remote reads", "While saturated.",
                        "Pages read for each transaction",
                        lambda row: _point(row, "reads_per_transaction")))
    if run.plans:
        prices = "Assumed" if run.plans[SERVER_TIB[-1]]["prices_assumed"] else "Your"
        charts.append(chart("figure-10", "Figure 10: performance per dollar",
                            f"{prices} prices, where Max has {SERVER_TIB[-1]} TiB.",
                            "Relative to a full Max server", lambda row: _value_point(run, row)))
    return [each for each in charts if each.series]


def sizing_chart(run: Run) -> Chart:
    def points(fixed: bool) -> list[Point | None]:
        rows = sorted(run.rows(fixed=fixed), key=lambda row: float(row["saved_percent"]))
        return [Point(saved := row["saved_percent"], saved, saved, row["slowdown_percent"])
                for row in rows]

    first = run.rows()[0]
    caveat = "Emulation flatters paging. " if first.get("emulated") else ""
    series = [Series("Fixed sizes", 1, points(True)), Series("--slowdown", 3, points(False))]
    return Chart(run.path.stem, f"Memory saved against slowdown ({first['workload']})",
                 f"{caveat}Higher and further left is better.", "Slowdown, %", "Memory saved, %",
                 [], [each for each in series if each.points])
