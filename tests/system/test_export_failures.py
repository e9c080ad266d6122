"""An export keeps its promise while hosts, blades and the export itself fail."""

import errno
import random
import struct
import time

import nbd
import pytest

from harness import MIB, PAGE
from harness.export import Export
from steady_export import SteadyExport, connect
from trouble import flip_bits, wait_alarm, wait_all_up, wait_state

DATA = random.Random(1).randbytes(4 * MIB)


def is_unanswered(handle, cookie, seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and handle.aio_in_flight():
        handle.poll(50)
    return not handle.aio_command_completed(cookie)


def write_later(handle, data, offset):
    return handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)


def test_no_block_is_lost_or_torn_when_any_part_is_killed(lab):
    blade = lab.blade(state_dir=lab.shm / "pool")
    host = lab.host(blade=blade.uri)
    steady = SteadyExport(host, pause=0)
    dice = random.Random(1)
    for _ in range(30):
        victims = dice.sample([host, steady.process, blade], dice.randint(1, 2))
        for victim in victims:
            victim.kill()
        for victim in blade, host, steady.process:
            if victim in victims:
                victim.start()
        steady.work(20)
    steady.finish()
    host.wait_stat(lambda stat: not stat["guests"] and not stat["records"])
    blade.wait_stat(lambda stat: stat["logical_bytes"] == 0)


def test_an_embedded_blade_keeps_a_stopped_export_through_a_restart(host):
    export = Export(host, "8M")
    connect(export).pwrite(DATA, 0)
    assert export.stop() == 0
    host.restart()
    export.start()
    assert connect(export).pread(len(DATA), 0) == DATA


def test_a_write_waits_for_the_blade_and_an_unfinished_one_keeps_the_old_block(lab):
    blade = lab.blade(state_dir=lab.shm / "pool")
    host = lab.host(blade=blade.uri)
    export = Export(host, "8M")
    handle = connect(export)
    handle.pwrite(DATA, 0)
    blade.kill()
    cookie = write_later(handle, b"x" * PAGE, 0)
    assert is_unanswered(handle, cookie, 2)
    blade.start()
    assert not is_unanswered(handle, cookie, 60)

    blade.pause()
    assert is_unanswered(handle, write_later(handle, b"y" * PAGE, 0), 0.3)
    export.kill()
    host.kill()
    blade.resume()
    host.start()
    export.start()
    assert connect(export).pread(len(DATA), 0) == b"x" * PAGE + DATA[PAGE:]


def test_a_full_blade_refuses_writes_and_keeps_what_it_has(lab):
    host = lab.host(blade=lab.blade(capacity="6M").uri)
    handle = connect(Export(host, "64M"))
    handle.pwrite(DATA, 0)
    for offset, seed in (8 * MIB, 2), (0, 3):
        with pytest.raises(nbd.Error) as caught:
            handle.pwrite(random.Random(seed).randbytes(4 * MIB), offset)
        assert caught.value.errnum == errno.ENOSPC
    wait_alarm(host, "writes to export disk fail")
    assert handle.pread(len(DATA), 0) == DATA
    handle.trim(8 * MIB, 8 * MIB)
    handle.pwrite(DATA[::-1][:MIB], 0)
    assert handle.pread(MIB, 0) == DATA[::-1][:MIB]
    assert "export_full" not in {kind for kind, n in host.stat()["alarm_counts"].items() if n}


def test_a_mirror_takes_over_and_lost_blocks_give_errors_until_written(lab):
    key = lab.key_file()
    blades = [lab.blade(listen=lab.tcp_uri(), key_file=key) for _ in range(2)]
    host = lab.host(blade=[blade.uri for blade in blades], key_file=key, copies=2)
    wait_all_up(host)
    export = Export(host, "8M")
    handle = connect(export)
    handle.pwrite(DATA, 0)
    blades[0].kill()
    assert handle.pread(len(DATA), 0) == DATA
    blades[1].kill()
    cookie = handle.aio_pread(nbd.Buffer(PAGE), 0)
    assert is_unanswered(handle, cookie, 0.5)
    for blade in blades:
        wait_state(host, blade.uri, "down")
        host.set(lost=blade.uri)
    with pytest.raises(nbd.Error):
        is_unanswered(handle, cookie, 60)
    blades[0].start()
    simple = connect(export, request_structured_replies=False)
    for call in (lambda: handle.pread(MIB, 0), lambda: simple.pread(128 * 1024, 512),
                 lambda: simple.pwrite(b"a part", 0)):
        with pytest.raises(nbd.Error) as caught:
            call()
        assert caught.value.errnum == errno.EIO
    wait_state(host, blades[0].uri, "up")
    simple.pwrite(DATA[:PAGE], 0)
    assert handle.pread(PAGE, 0) + handle.pread(PAGE, 5 * MIB) == DATA[:PAGE] + bytes(PAGE)
    with pytest.raises(nbd.Error):
        simple.pread(MIB, 0)  # too long to report an error in, so the export hangs up
    assert not simple.aio_is_ready()


def test_a_damaged_block_is_never_returned(lab):
    host = lab.host(blade=lab.blade(state_dir=lab.shm / "pool", compress="none").uri)
    handle = connect(Export(host, "8M"))
    handle.pwrite(DATA, 0)
    (arena,) = (lab.shm / "pool").glob("arena-*")
    flip_bits(arena)
    buffer = nbd.Buffer(len(DATA))
    cookie = handle.aio_pread(buffer, 0)
    wait_alarm(host, "checksum")
    assert is_unanswered(handle, cookie, 0.3)


def test_it_waits_for_a_host_that_knows_it(lab, blade):
    host = lab.host(blade=blade.uri)
    export = Export(host, "8M")
    handle = connect(export)
    handle.pwrite(DATA, 0)
    host.kill()
    stranger = lab.host(listen=host.socket, state_dir=lab.shm / "other")
    cookie = write_later(handle, DATA[:PAGE], 0)
    assert is_unanswered(handle, cookie, 0.1)
    export.expect_log("its old --state-dir")
    stranger.stop()
    host.start()
    assert not is_unanswered(handle, cookie, 60)
    assert handle.pread(len(DATA), 0) == DATA


def test_the_state_folder_has_version_2_only_while_there_is_an_export(lab, host):
    """A host from before exports refuses that version, and so cannot drop their pages."""
    def version():
        return struct.unpack_from("<I", (host.state_dir / "secret").read_bytes(), 8)[0]

    assert version() == 1
    export = Export(host, "8M")
    connect(export).pwrite(DATA, 0)
    export.kill()
    host.restart()
    assert version() == 2
    lab.memblade("export", "--host", host.socket, "--name=disk", "--forget")
    assert version() == 1
