"""Reads the benchmarks' JSON files, and prices what they measured."""

import json
import subprocess
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any

FORMAT = 1
SERVER_TIB = (1, 2, 4)  # the memory of the Max servers that are priced
SERVERS = 8

Row = dict[str, Any]


class ReportError(Exception):
    """A fault in the input, worded for the user."""


@dataclass
class Run:
    path: Path
    document: dict[str, Any]
    plans: dict[int, dict[str, Any]] = field(default_factory=dict)  # by SERVER_TIB

    def rows(self, **wanted: Any) -> list[Row]:
        return [row for row in self.document["rows"]
                if all(row.get(key) == value for key, value in wanted.items())]

    def last(self, key: str, **wanted: Any) -> Row | None:
        """The row with the most guests among those that have `key`."""
        rows = [row for row in self.rows(**wanted) if row.get(key) is not None]
        return max(rows, key=itemgetter("guests")) if rows else None

    def values(self, key: str, **wanted: Any) -> list[Any]:
        """Each distinct value of `key`, in order of appearance."""
        return list(dict.fromkeys(row[key] for row in self.rows(**wanted)))

    @property
    def kind(self) -> str:
        return str(self.rows()[0]["kind"])

    @property
    def capacity(self) -> int:
        return int(self.document["settings"]["capacity"])

    def describe(self) -> str:
        machine = self.document["machine"]
        return (f"{self.path.name}: memblade {self.document['version']}, "
                f"{self.document['started'][:10]}, {machine['cores']} cores of "
                f"{machine.get('cpu', 'an unknown CPU')}, {machine['memory_bytes'] / 2**30:.0f} "
                f"GiB, Linux {machine['kernel']}."
                + ("" if self.document["complete"] else
                   " THIS RUN DID NOT FINISH, so it lacks its last points and its final checks."))


@dataclass
class Results:
    policies: Run | None
    consolidations: list[Run]  # native first
    sizings: list[Run]

    @property
    def runs(self) -> list[Run]:
        return self.consolidations + ([self.policies] if self.policies else []) + self.sizings


def _read(path: Path) -> Run | None:
    if not path.exists():
        return None
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise ReportError(f"{path} is not JSON ({error}); run that benchmark again") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ReportError(f"{path} is not in format {FORMAT}; run that benchmark again")
    return Run(path, document) if document.get("rows") else None


def read_results(folder: Path) -> Results:
    runs = [_read(folder / f"{name}.json") for name in ("consolidation", "consolidation-vm")]
    sizings = map(_read, sorted(folder.glob("sizing-*.json")))
    results = Results(_read(folder / "policies.json"), [run for run in runs if run],
                      [run for run in sizings if run])
    if not results.runs:
        raise ReportError(f"{folder} has no consolidation.json, consolidation-vm.json or "
                          "policies.json; `make paper` writes them")
    return results


def price(run: Run, memblade: Path, prices: Path | None) -> None:
    """Fills in the run's plans, and saves them beside it as JSON and CSV."""
    if not any(run.last("versus_max", configuration=name) for name in ("CBPS", "DM", "DM+CBPS")):
        return
    for tib in SERVER_TIB:
        command = [str(memblade), "plan", f"--results={run.path}",
                   f"--vms={SERVERS * run.capacity}", f"--vms-per-server={run.capacity}",
                   f"--vm-size={tib * 2**40 // run.capacity}"]
        command += [f"--prices={prices}"] if prices else []
        for form in "csv", "json":
            plan = subprocess.run([*command, f"--{form}"], capture_output=True, text=True)
            if plan.returncode != 0:
                raise ReportError(plan.stderr.strip())
            run.path.with_name(f"plan-{run.path.stem}-{tib}T.{form}").write_text(plan.stdout)
        run.plans[tib] = json.loads(plan.stdout)


def planned(plan: dict[str, Any], configuration: str) -> Row | None:
    """That configuration's row, if it can be built and its speed is not a guess."""
    return next((row for row in plan["rows"] if row["configuration"] == configuration
                 and not row["obstacle"] and row["speed_source"] != "assumed"), None)
