"""`memblade plan`, held to the case that docs/cost-model.md works through."""

import csv
import json
import re

import pytest

from harness import ROOT

MANUAL = (ROOT / "docs/cost-model.md").read_text("utf-8")
PRICES = re.search(r"```ini\n(.*?)```", MANUAL, re.DOTALL)[1]
COMMAND, OUTPUT = re.search(r"```console\n\$ memblade (.*?) --prices prices.ini\n(.*?)```", MANUAL,
                            re.DOTALL).groups()


@pytest.fixture
def plan(lab):
    def run(*more, prices=PRICES, status=0):
        path = lab.path("prices.ini")
        path.write_bytes(prices.encode() if isinstance(prices, str) else prices)
        return lab.memblade(*COMMAND.split(), "--prices", path, *more, status=status)
    return run


def rows_of(process):
    return {row["configuration"]: row for row in json.loads(process.stdout)["rows"]}


def test_prints_what_the_manual_shows(plan):
    assert plan().stdout == OUTPUT


def test_totals_are_the_manuals_sums(plan):
    rows = rows_of(plan("--json"))
    table = re.findall(r"^ +\| (\S+) \| (.*) \| ([\d.]+) \| ([\d.]+) \|$", MANUAL, re.MULTILINE)
    assert [line[0] for line in table] == list(rows)
    for name, formula, total, value in table:
        servers, parts, blade = re.fullmatch(r"(\d+) × \((.*)\)(?: \+ (\d+))?", formula).groups()
        added = int(servers) * sum(map(float, parts.split("+"))) + int(blade or 0)
        assert rows[name]["total_cost"] == float(total) == round(added, 2)
        assert rows[name]["servers"] == int(servers)
        assert f"{rows[name]['performance_per_dollar']:.4f}" == value


@pytest.mark.parametrize("price, best", [(13795, "DM+CBPS"), (13796, "CBPS")])
def test_the_answer_flips_where_it_says(plan, price, best):
    assert f"Best: {best}," in plan(prices=PRICES.replace("= 8000", f"= {price}")).stdout


def test_csv_agrees_with_json(plan):
    totals = {row["configuration"]: float(row["total_cost"])
              for row in csv.DictReader(plan("--csv").stdout.splitlines())}
    assert totals == {name: row["total_cost"] for name, row in rows_of(plan("--json")).items()}


@pytest.mark.parametrize("saved", [
    PRICES.encode("utf-8-sig"), PRICES.encode("utf-16"), b"\xfe\xff" + PRICES.encode("utf-16-be"),
    PRICES.replace("\n", "\r\n"), PRICES.upper(), PRICES.replace("-", "_"),
    PRICES.replace("16G", "16 GiB").replace("= 8000", "= $8000.00"),
], ids=["bom", "utf-16", "utf-16-be", "crlf", "upper", "underscores", "units"])
def test_a_price_file_may_be_saved_in_any_way(plan, saved):
    assert plan(prices=saved).stdout == OUTPUT


@pytest.mark.parametrize("good, bad, cause", [
    ("cpu-price = 1000", "cpu-prise = 1000", "unknown key 'cpu-prise'; the nearest is 'cpu-price'"),
    ("cpu-price = 1000", "pue = 2", "belongs under [power]"),
    ("cpu-price = 1000", "cpus = 4", "already set on line 2"),
    ("cpu-price = 1000", "cpu-price = 1,000", "ambiguous"),
    ("cpu-price = 1000", "cpu-price = 1.000", "ambiguous"),
    ("cpu-price = 1000", "cpu-price = -5", "negative"),
    ("cpu-price = 1000", "cpu-price = nan", "not a number"),
    ("cpu-price = 1000", "cpu-price =", "not a number"),
    ("cpu-price = 1000", "cpu-price = " + "9" * 400, "must be a number from"),
    ("cpus = 2", "cpus = 1.5", "whole number"),
    ("servers = 8", "servers = 0", "whole number from 1"),
    ("pue = 1.25", "pue = 0.5", "from 1 to 10"),
    ("32G = 250", "32 = 250", "with its unit"),
    ("32G = 250", "16384M = 250", "already set"),
    ("max-channels-per-cpu = 4", "max-channels-per-cpu = 1", "more than max-channels"),
], ids=lambda text: text[:24])
def test_a_fault_is_named_with_its_line(plan, good, bad, cause):
    result = plan(prices=PRICES.replace(good, bad), status=2)
    assert f"prices.ini:{PRICES.splitlines().index(good) + 1}: " in result.stderr
    assert cause in result.stderr and not result.stdout


@pytest.mark.parametrize("words, cause", [
    (["--vms", "0"], "--vms"), (["--vm-size", "64"], "add a unit"),
    (["--vms-per-server", "1"], "Base holds half"), (["--sharing", "0.4"], "ambiguous"),
    (["--sharing", "100"], "0 to 99"), (["--vm-size", "1T"], "no server can hold"),
    (["--results", "/dev/null"], "bench consolidation"), (["--colour"], "unknown option"),
])
def test_bad_options(plan, words, cause):
    assert cause in plan(*words, status=2).stderr


def test_default_prices_are_labelled_and_can_be_edited(lab, plan):
    assumed = lab.memblade(*COMMAND.split()).stdout
    printed = plan(prices=lab.memblade("plan", "--print-prices").stdout).stdout
    assert "ASSUMPTIONS" in assumed
    assert printed.split("Prices:")[0] == assumed.split("Prices:")[0]
    assert "leaves out are assumptions" in plan(prices="[blade]\nprice = 1\n").stdout


@pytest.mark.parametrize("pue", ["1.1250", "1.00001", "2"])
def test_printed_prices_can_be_read_back(plan, pue):
    printed = plan("--print-prices", prices=f"[power]\npue = {pue}\n").stdout
    assert f"pue = {pue} " in printed
    assert plan("--print-prices", prices=printed).stdout == printed


def test_a_server_too_large_to_build_is_reported(plan):
    result = plan("--vm-size", "256G", "--json")
    assert "too few slots" in rows_of(result)["Max"]["obstacle"]
    assert json.loads(result.stdout)["reference"] == "Base"


def test_takes_speed_and_sharing_from_results(lab, plan):
    path = lab.path("consolidation.json")
    path.write_text(json.dumps({"format": 1, "benchmark": "consolidation", "rows": [
        {"configuration": "DM", "guests": 8, "versus_max": 0.5},
        {"configuration": "DM", "guests": 4, "versus_max": 1},
        {"configuration": "CBPS", "guests": 6, "saved_fraction": 0.2},
    ]}))
    rows = rows_of(plan("--results", path, "--json"))
    assert (rows["DM"]["speed"], rows["DM"]["speed_source"]) == (0.5, "measured")
    assert rows["DM+CBPS"]["speed_source"] == "assumed"
    assert rows["CBPS"]["vms_per_server"] == 5
