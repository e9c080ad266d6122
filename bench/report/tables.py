"""Our figures beside the report's, and the tables behind the charts."""

from dataclasses import dataclass
from typing import Any, Callable

from .chart import number
from .results import Results, Row, Run, planned

NOT_RUN = "not run"


@dataclass
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _ratio(row: Row | None, key: str) -> str:
    if not row or row.get(key) is None:
        return NOT_RUN
    return f"{row[key]:.2f}x ({row[key + '_low']:.2f} to {row[key + '_high']:.2f})"


def _at_capacity(run: Run, configuration: str, key: str) -> Row | None:
    return run.last(key, configuration=configuration, guests=run.capacity)


def _held(run: Run, configuration: str) -> str:
    row = run.last("fits", configuration=configuration, fits=True)
    if not row:
        return NOT_RUN
    count = row["guests"]
    is_limit = count == run.capacity or run.rows(configuration=configuration, guests=count + 1)
    return str(count) if is_limit else f"at least {count}"


def _most_held(run: Run) -> str:
    return ", ".join(f"{name} {_held(run, name)}" for name in ("Base", "CBPS", "DM")
                     if run.last("fits", configuration=name, fits=True)) or NOT_RUN


def _within_limit(run: Run) -> str:
    rows = [run.last("guests_within_limit", configuration=name)
            for name in run.values("configuration")]
    return ", ".join(f"{row['configuration']} {row['guests_within_limit']} of {row['guests']}"
                     for row in rows if row) or NOT_RUN


def _saturated_gain(run: Run) -> str:
    ours, base = _at_capacity(run, "DM", "throughput"), run.last("throughput", configuration="Base")
    if not ours or not base or not base["throughput"]:
        return NOT_RUN
    return f"{ours['throughput'] / base['throughput'] - 1:+.0%}"


def _offered_gain(run: Run) -> str:
    key = "guests_within_limit"
    ours, base = _at_capacity(run, "DM", key), run.last(key, configuration="Base")
    if not ours or not base:
        return NOT_RUN
    return f"{ours[key] / base[key] - 1:+.0%}" if base[key] else "no guest of Base met the limit"


def _against(configuration: str, key: str) -> Callable[[Run], str]:
    return lambda run: _ratio(_at_capacity(run, configuration, key), key)


def _reads(run: Run) -> str:
    row = _at_capacity(run, "DM", "reads_per_transaction")
    if not row:
        return NOT_RUN
    local = row["local_bytes"] / (row["local_bytes"] + row["remote_bytes"])
    return f"{row['reads_per_transaction']:.2f}, with {local:.0%} of memory local"


def _saved(run: Run) -> str:
    row = run.last("saved_fraction", configuration="CBPS")
    if not row:
        return NOT_RUN
    return (f"{row['saved_fraction']:.0%} with {row['guests']} guests "
            f"({row['shared_fraction']:.0%} from identical non-zero pages)")


def _value(configuration: str) -> Callable[[Run], str]:
    def describe(run: Run) -> str:
        rows = {tib: planned(plan, configuration) for tib, plan in run.plans.items()
                if plan["reference"] == "Max"}
        return ", ".join(f"{row['performance_per_dollar'] - 1:+.0%} at {tib} TiB"
                         for tib, row in rows.items() if row) or NOT_RUN
    return describe


CLAIMS: list[tuple[str, str, Callable[[Run], str]]] = [
    ("Guests held", "Base 4, CBPS 5, DM 8", _most_held),
    ("Guests within the latency limit", "not measured", _within_limit),
    ("DM's throughput over Base's, saturated", "+47%", _saturated_gain),
    ("The same, at a fixed load within the limit", "not measured", _offered_gain),
    ("DM against Max, full", "within 10%, but falls off at 8", _against("DM", "versus_max")),
    ("DM+CBPS against Max, full", "scales better than DM", _against("DM+CBPS", "versus_max")),
    ("DM+CBPS against KSM with swap, full", "not measured", _against("DM+CBPS", "versus_ksm")),
    ("Control: Base against Max", "the same",
     lambda run: _ratio(run.last("versus_max", configuration="Base"), "versus_max")),
    ("DM's remote reads a transaction, full", "not given", _reads),
    ("Memory saved by sharing", "about 40%", _saved),
    ("Performance per dollar, DM over Max", "+28%", _value("DM")),
    ("The same, DM+CBPS over Max", "better than Max", _value("DM+CBPS")),
]


def _policy_comparison(run: Run) -> Table:
    def versus(policy: str, key: str) -> str:
        ours = run.last(key, sweep="guests", policy=policy)
        base = ours and run.last(key, sweep="guests", policy="round-robin", guests=ours["guests"])
        return f"{number(ours[key] / base[key])}x" if ours and base and base[key] else NOT_RUN

    policies, time = ("clock", "adaptive"), "time_vs_round_robin"
    guests = max(run.values("guests"))
    return Table("Replacement policies beside the report's", [
        f"Against round-robin, {guests} guests", "Clock in the report", "Clock", "Adaptive"], [
        ["Remote accesses", "slightly fewer", *(versus(p, "remote_accesses") for p in policies)],
        ["Time selecting victims", "far more",
         *(versus(p, "victim_selection_seconds") for p in policies)],
        ["Run time", "longer: round-robin is ahead",
         *(_ratio(run.last(time, sweep="guests", policy=p), time) for p in policies)],
    ])


def comparisons(results: Results) -> list[Table]:
    runs = results.consolidations
    tables = [Table("Consolidation beside the report's",
                    ["", "The report", *(f"Here: {run.kind}" for run in runs)],
                    [[claim, theirs, *map(ours, runs)] for claim, theirs, ours in CLAIMS])
              ] if runs else []
    return tables + ([_policy_comparison(results.policies)] if results.policies else [])


def _cell(row: Row, key: str, form: str, unit: float = 1) -> str:
    return "" if row.get(key) is None else format(row[key] / unit, form)


def consolidation_table(run: Run) -> Table:
    return Table(f"Every point ({run.kind})", [
        "Guests", "Configuration", "Memory", "Used MiB", "Local MiB", "Shared", "Remote reads",
        "Tx/s", "Against Max", "Within limit", "Worst p90 ms"], [[
            str(row["guests"]), row["configuration"], row["outcome"],
            _cell(row, "used_bytes", ".0f", 2**20), _cell(row, "local_bytes", ".0f", 2**20),
            _cell(row, "shared_fraction", ".0%"), _cell(row, "remote_reads", ",.0f"),
            _cell(row, "throughput", ",.0f"), _ratio(row, "versus_max") if row["fits"] else "",
            _cell(row, "guests_within_limit", ".0f"),
            _cell(row, "worst_p90_ms", ".1f") or ("overloaded" if "limit_ms" in row else ""),
        ] for row in run.rows()])


def _break_even(plan: dict[str, Any], configuration: str) -> str:
    for entry in plan["break_even"]:
        if (entry["configuration"], entry["against"]) == (configuration, "Max"):
            return _cell(entry, "blade_price", ",.0f") or "loses even if free"
    return ""


def cost_table(run: Run) -> Table:
    return Table(f"Costs ({run.kind})", [
        "Max's memory", "Configuration", "Servers", "Total cost", "Performance per dollar",
        "Blade price that ties with Max"], [[
            f"{tib} TiB", row["configuration"], str(row["servers"]), f"{row['total_cost']:,.0f}",
            f"{row['performance_per_dollar']:.2f}x", _break_even(plan, row["configuration"]),
        ] for tib, plan in run.plans.items() for row in plan["rows"]
            if planned(plan, row["configuration"])])


def policy_table(run: Run) -> Table:
    return Table("Every point (policies)", [
        "Guests", "Added latency µs", "Policy", "Remote accesses", "Selecting victims s",
        "Run time s", "Against round-robin"], [[
            str(row["guests"]), _cell(row, "latency_ns", "g", 1e3), row["policy"],
            _cell(row, "remote_accesses", ",.0f"), _cell(row, "victim_selection_seconds", ".4f"),
            _cell(row, "seconds", ".2f"), _ratio(row, "time_vs_round_robin"),
        ] for row in run.rows()])
