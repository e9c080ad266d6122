"""A short, seeded run of each fuzzer in tests/fuzz."""

import re

import pytest

from harness import ROOT, require_tools

RUNS = {"arena": 1000, "blade": 2000, "ring": 20000, "store": 4000}


@pytest.mark.timeout(900)
def test_short_seeded_run(lab):
    require_tools("clang", "make")
    folder = ROOT / "tests" / "fuzz"
    assert {path.stem for path in folder.glob("fuzz_*.c")} == {f"fuzz_{name}" for name in RUNS}
    lab.execute(["make", "-s", "-j2", "-C", folder, f"OUT={lab.dir}"], timeout=600,
                env={"MAKEFLAGS": ""})
    for name, runs in RUNS.items():
        # Clang 14's ASan cannot cope with the widest address randomisation of newer kernels.
        result = lab.execute(["setarch", "--addr-no-randomize", lab.dir / f"fuzz_{name}", "-seed=1",
                              f"-runs={runs}", "-max_len=128", "-len_control=0",
                              "-close_fd_mask=2"], label=name, timeout=300, cwd=lab.dir)
        assert re.search(r"Done \d+ runs", result.stderr)
