"""The promises that every other test relies on."""

import pytest

from harness import Lab, alive, wait_until
from harness.kernel import read_proc


def test_a_daemonized_process_ends_with_its_lab():
    with Lab() as lab:
        pid = int(lab.execute(["sh", "-c", "setsid sleep 600 & echo $!"]).stdout)
        wait_until(lambda: read_proc(pid, "cmdline").startswith(b"sleep\0"), "the daemon")
    assert not alive(pid)
    assert not lab.dir.exists() and not lab.shm.exists()


def test_a_sanitizer_report_fails_the_test():
    with pytest.raises(AssertionError, match="heap-use-after-free"), Lab() as lab:
        lab.execute(["sh", "-c", "echo ERROR: AddressSanitizer: heap-use-after-free >&2"])


def test_waiting_for_output_of_a_dead_process_fails_at_once(lab):
    process = lab.spawn(["echo", "one"])
    process.expect("one")
    with pytest.raises(AssertionError, match="ended with 0"):
        process.expect("one")
