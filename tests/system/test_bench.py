"""Tiny runs of the benchmarks. They check the results' shape and the clean-up, never a speed."""

import csv
import json
import os
import signal
import struct

import pytest

from harness import MEMBLADE, MIB, PAGE, PLAIN_BUILD, require_tools, wait_until

TINY = ["--size", "16M", "--rounds", "1"]


def bench(lab, name, *options, memblade=MEMBLADE):
    """The rows of a finished benchmark, after checking that all its forms of output agree."""
    out = lab.path("results")
    process = lab.execute([memblade, "bench", name, *options, "--out", out, "--json"], timeout=240)
    results = json.loads((out / f"{name}.json").read_text())
    assert results == json.loads(process.stdout)
    assert (results["format"], results["benchmark"], results["complete"]) == (1, name, True)
    with open(out / f"{name}.csv", newline="") as file:
        assert len(list(csv.DictReader(file))) == len(results["rows"])
    wait_until(lambda: not lab.pids(), "the benchmark's children to end")
    return results["rows"]


def start_workload(lab, *options):
    workload = lab.spawn([MEMBLADE, "bench", "workload", "mstress", "--wait", *options])
    workload.expect('"fill"')
    return workload


def test_mstress_pages_within_its_budget(lab):
    (row,) = bench(lab, "mstress", *TINY, "--threads", "2", "--accesses", "20000")
    assert row["remote_reads"] > 0
    assert row["samples"][0]["accesses"] == 20000
    assert row["local_bytes"] < 12 * MIB
    assert "speedup" not in row


def test_sharing_counts_the_saving(lab):
    """The host's memory counts, so this takes the build that has no sanitizer."""
    unshared, shared = bench(lab, "sharing", "--size", "64M", "--rounds", "1", "--goal", "0.9",
                             "--patience", "60s", memblade=PLAIN_BUILD / "memblade")
    assert unshared["memory_bytes"] >= 128 * MIB
    assert 64 * MIB <= shared["memory_bytes"] < unshared["memory_bytes"]
    assert shared["rounds_at_goal"] == 1


def test_policies_cover_both_sweeps(lab):
    rows = bench(lab, "policies", *TINY, "--accesses", "4000", "--guests", "2",
                 "--latencies", "20us")
    assert [(row["sweep"], row["guests"], row["latency_ns"], row["policy"]) for row in rows] == [
        (*point, policy) for point in [("guests", 2, 0), ("latency", 1, 20000)]
        for policy in ["round-robin", "clock", "adaptive"]]
    assert all(row["remote_accesses"] >= row["remote_reads"] > 0 for row in rows)


def test_speed_gives_a_result_for_each_kind_of_row(lab):
    names = ["strided", "tcp", "fault", "policy-moving", "fits", "touch", "guests", "idle",
             "tables"]
    rows = bench(lab, "speed", *TINY, "--settle", "200ms", "--only", ",".join(names))
    assert [row["row"] for row in rows] == names
    for row in rows:
        assert row["value"] is not None
        needs_peers = row.get("against", "").startswith("swap")
        assert (row["met"] is None) == needs_peers
        if "ratio" in row:
            assert row["ratio"] == pytest.approx(row["value"] / row["reference_value"])


def test_databases_race_against_the_bare_pager(lab):
    speed, reads = bench(lab, "speed", *TINY, "--only", "race")
    ours, bare, local = (speed["samples"][side][0]
                         for side in ("memblade", "the bare pager", "all local"))
    assert ours["accesses"] == bare["accesses"] == local["accesses"] > 0
    assert ours["remote_reads"] > 0 and bare["remote_reads"] > 0 and not local["remote_reads"]
    assert bare["local_bytes"] <= 8 * 11 * MIB
    assert speed["local_ratio"] == pytest.approx(local["seconds"] / ours["seconds"])
    assert reads["value"] == pytest.approx(ours["remote_reads"] / ours["accesses"])


def test_speed_counts_writes_and_times_the_tail(lab):
    clean, tail, median, p99 = bench(lab, "speed", *TINY, "--only", "clean,tail")
    assert clean["value"] >= 0.5
    assert tail["value"] == pytest.approx(p99["value"] / median["value"])
    assert tail["samples"]["memblade"][0]["timed_faults"] > 0


def test_the_bare_pager_gives_threads_the_right_bytes(lab):
    output = lab.memblade("bench", "workload", "mstress", "--size", "16M", "--threads", "4",
                          "--accesses", "20000", "--bare-local", "2M").stdout
    _, run, check = map(json.loads, output.splitlines())
    assert run["remote_reads"] > 1000 and run["local_bytes"] < 3 * MIB
    assert check["step"] == "check"


def test_speed_drives_redis(lab):
    require_tools("redis-server")
    throughput, tail = bench(lab, "speed", *TINY, "--only", "redis", "--no-lz4")
    assert throughput["samples"]["memblade"][0]["remote_reads"] > 0
    assert tail["value"] == tail["samples"]["memblade"][0]["p99_us"]


@pytest.mark.long
def test_speed_runs_every_row(lab):
    require_tools("redis-server")
    rows = bench(lab, "speed", *TINY, "--settle", "1s")
    assert len(rows) >= 20
    assert all(row["value"] is not None for row in rows)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_keeps_its_rows_and_leaves_nothing(lab, ending):
    scratch, saved = lab.path("tmp"), lab.dir / "speed.json"
    scratch.mkdir()
    process = lab.spawn(
        [MEMBLADE, "bench", "speed", *TINY, "--only", "mstress,idle", "--no-lz4",
         "--settle", "1h", "--out", lab.dir], env={"TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    process.expect_log("idle: filling")
    wait_until(lambda: len(lab.pids()) >= 5, "the blade, the host and the guest to start")
    process.signal(ending)
    assert process.wait() == -ending
    wait_until(lambda: not lab.pids(), "the benchmark's children to end")
    assert not os.listdir(scratch)
    results = json.loads(saved.read_text())
    assert not results["complete"]
    assert [row["row"] for row in results["rows"]] == ["mstress"]


def test_the_workload_runs_alone(lab):
    guest = lab.guest([MEMBLADE, "bench", "workload", "mstress", "--size", "16M",
                       "--accesses", "5000"], local="4M")
    steps = [json.loads(line)["step"] for line in guest.finish().splitlines()]
    assert steps == ["fill", "run", "check"]


@pytest.mark.parametrize("order", ["check", "run 1000000"])
@pytest.mark.parametrize("field", [0, 24], ids=["content", "write count"])
def test_the_workload_notices_one_wrong_byte(lab, order, field):
    workload = start_workload(lab, "--size", "1M", "--pattern", "sequential")
    with open(f"/proc/{workload.pid}/maps") as maps, \
            open(f"/proc/{workload.pid}/mem", "r+b", buffering=0) as memory:
        address = find_records(maps, memory) + 7 * PAGE + field
        byte = os.pread(memory.fileno(), 1, address)[0]
        os.pwrite(memory.fileno(), bytes([byte ^ 1]), address)
    workload.send(order)
    workload.finish(1)
    assert "wrong data in page" in workload.stderr


def find_records(maps, memory):
    """The workload's first record: on a 2 MiB boundary, with a pointer as its second word."""
    for line in maps:
        span, rights, *_ = line.split()
        start, end = (int(edge, 16) for edge in span.split("-"))
        for address in range(start + -start % (2 * MIB), end, 2 * MIB):
            if rights == "rw-p":
                _, pointer, amount, updates = struct.unpack(
                    "4Q", os.pread(memory.fileno(), 32, address))
                if pointer >> 32 == 0x7f3a and amount < 1 << 16 and updates == 0:
                    return address
    raise AssertionError("the workload's memory was not found")


@pytest.mark.parametrize("words, complaint", [
    (["nonsense"], "--help"),
    (["mstress", "--size", "512"], "unit"),
    (["mstress", "--hot", "90"], "from 0 to 1"),
    (["mstress", "--rounds"], "needs a value"),
    (["speed", "--only", "mstress,typo"], "'typo' is not one of"),
    (["policies", "--guests", "1,99"], "from 1 to 16"),
    (["sharing", "--size", "16M", "--out", "/proc/absent"], "--out"),
])
def test_bad_input_is_named(lab, words, complaint):
    assert complaint in lab.memblade("bench", *words, status=2).stderr


def test_a_size_beyond_the_machine_is_refused(lab):
    process = lab.memblade("bench", "mstress", "--size", "16000G", "--out", lab.dir, status=1)
    assert "smaller --size" in process.stderr


@pytest.mark.parametrize("name", ["mstress", "sharing", "speed", "policies"])
def test_help(lab, name):
    assert name in lab.memblade("bench", "--help").stdout
    assert "--rounds N" in lab.memblade("bench", name, "--help").stdout
