"""A tiny run of `memblade bench sizing`. It checks the results' shape, never a speed."""

import json
import os

import pytest

from harness import require_tools, wait_until

TINY = ["--settle", "0", "--measure", "1s", "--scale", "30", "--size", "32M", "--budgets", "50"]


@pytest.mark.parametrize("workload", ["databases", pytest.param("redis", marks=pytest.mark.long)])
def test_it_draws_slowdown_beside_a_fixed_budget(lab, workload):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    if workload == "redis":
        require_tools("redis-server")
    out = lab.path("results")
    text = lab.memblade("bench", "sizing", "--workload", workload, *TINY, "--out", out).stdout
    own, fixed = json.loads((out / f"sizing-{workload}.json").read_text())["rows"]
    assert (own["fixed"], fixed["fixed"]) == (False, True)
    assert fixed["local_bytes"] < 0.6 * own["local_bytes"]
    assert fixed["saved_percent"] > own["saved_percent"]
    assert 0 <= own["best_fixed_saved_percent"] <= max(fixed["saved_percent"], 0)
    assert "S" in text.partition("a fixed budget)")[2]
    wait_until(lambda: not lab.pids(), "the benchmark's children to end")


def test_vms_need_an_image(lab):
    assert "make-vm-image" in lab.memblade("bench", "sizing", "--workload", "vms", status=2).stderr
