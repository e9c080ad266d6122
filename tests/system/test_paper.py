"""`make paper` at a tiny size, and the report that it draws. Nothing here asserts a speed."""

import csv
import json
import re
import shutil
import signal
import xml.etree.ElementTree as ElementTree

import pytest

from harness import MEMBLADE, ROOT, wait_until

PAPER = ROOT / "scripts/paper"
MAKE_REPORT = ROOT / "bench/make-report"
SMALL = "--scale 20 --warm-up 100 --settle 0s --rounds 1 --turn 100ms --load-time 0s".split()


def rows_of(path, guests):
    document = json.loads(path.read_text())
    assert document["complete"]
    return {row["configuration"]: row for row in document["rows"] if row["guests"] == guests}


@pytest.mark.timeout(900)
def test_tiny_paper(lab):
    out, page = lab.path("results"), lab.path("evaluation.md")
    lab.execute([PAPER, "--tiny", "--out", out, "native", "policies"], timeout=840)
    wait_until(lambda: not lab.pids(), "its processes to end")

    assert all(row["fits"] for row in rows_of(out / "consolidation.json", 1).values())
    rows = rows_of(out / "consolidation.json", 2)
    assert {name: row["fits"] for name, row in rows.items()} == {
        "Max": True, "Base": False, "CBPS": False, "DM": True, "DM+CBPS": True}
    for name in "DM", "DM+CBPS":
        assert rows[name]["budget_bytes"] == pytest.approx(rows[name]["used_bytes"] / 2)
        assert rows[name]["remote_bytes"] > 0
        assert 0 <= rows[name]["guests_within_limit"] <= 2
    assert rows["DM"]["remote_reads"] > 0
    with open(out / "consolidation.csv", newline="") as table:
        assert len(list(csv.DictReader(table))) == 10

    html = (out / "report.html").read_text("utf-8")
    assert not re.search(r"<script|<link|src=|href=|url\(", html)
    shutil.copy(ROOT / "docs/evaluation.md", page)
    lab.execute([MAKE_REPORT, out, "--update", page])
    assert (out / "comparison.md").read_text("utf-8") in page.read_text("utf-8")
    for number in range(6, 11):
        assert f"Figure {number}:" in html
        assert f"(figures/figure-{number}.svg)" in page.read_text("utf-8")
        ElementTree.parse(page.parent / f"figures/figure-{number}.svg")


def test_a_sizing_run_is_drawn_by_its_slowdown(lab):
    rows = [{"workload": "redis", "fixed": fixed, "saved_percent": saved, "slowdown_percent": slow}
            for fixed, saved, slow in [(True, 60, 20), (True, 10, -1), (False, 50, 5)]]
    (lab.dir / "sizing-redis.json").write_text(json.dumps({
        "format": 1, "version": "0", "started": "2026-01-01", "complete": True, "rows": rows,
        "machine": {"cores": 1, "memory_bytes": 1, "kernel": "6.12"}}))
    lab.execute([MAKE_REPORT, lab.dir])
    chart = (lab.dir / "sizing-redis.svg").read_text("utf-8")
    (low, high), (ours,) = ([tuple(map(float, point.split(","))) for point in line.split()]
                            for line in re.findall(r'<polyline points="(.*?)"', chart))
    assert (ours[0] - low[0]) / (high[0] - low[0]) == pytest.approx(6 / 21, abs=0.01)
    assert (ours[1] - low[1]) / (high[1] - low[1]) == pytest.approx(40 / 50, abs=0.01)
    assert chart in (lab.dir / "report.html").read_text("utf-8")


@pytest.mark.timeout(900)
def test_tiny_paper_in_vms(lab):
    out = lab.path("results, with a comma")
    lab.execute([PAPER, "--tiny", "--out", out, "vm"], env={"ACCEL": "tcg"}, timeout=840)
    row = rows_of(out / "consolidation-vm.json", 2)["DM"]
    assert row["fits"] and row["emulated"] and row["remote_bytes"] > 0
    assert "Emulation flatters paging" in (out / "figure-9-vm.svg").read_text("utf-8")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_keeps_its_points_and_leaves_nothing(lab, number):
    out = lab.path("results")
    bench = lab.spawn([MEMBLADE, "bench", "consolidation", "--out", out, *SMALL, "--turn", "1s",
                       "--configurations", "dm"],
                      preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    bench.expect_log("2-guest point: starting DM")
    bench.signal(number)
    assert bench.wait() != 0
    wait_until(lambda: not lab.pids(), "its guests and host to end")

    document = json.loads((out / "consolidation.json").read_text())
    assert not document["complete"] and len(document["rows"]) >= 2
    document["machine"]["cpu"] = "<b>odd</b>"
    (out / "consolidation.json").write_text(json.dumps(document))
    lab.execute([MAKE_REPORT, out])
    html = (out / "report.html").read_text("utf-8")
    assert "DID NOT FINISH" in html and "&lt;b&gt;odd" in html and "<b>odd" not in html


@pytest.mark.parametrize("words, cause", [
    (["--guests", "4,2"], "rising numbers"), (["--guests", "9"], "--capacity"),
    (["--configurations", "swap"], "dm+cbps"), (["--vm-image", "/nonexistent"], "make-vm-image"),
])
def test_bad_options(lab, words, cause):
    result = lab.memblade("bench", "consolidation", "--out", lab.dir, *words, status=2)
    assert cause in result.stderr


def test_a_report_needs_results(lab):
    assert "make paper" in lab.execute([MAKE_REPORT, lab.dir], status=1).stderr
    (lab.dir / "policies.json").write_text("{")
    assert "is not JSON" in lab.execute([MAKE_REPORT, lab.dir], status=1).stderr
