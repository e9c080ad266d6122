"""The export as NBD clients and operators meet it."""

import errno
import grp
import json
import random
import shutil
import socket
import stat
import struct
from pathlib import Path

import nbd
import pytest

from harness import MIB, PAGE, PLAIN_BUILD, memory, options, require_tools, wait_until
from harness.export import Export
from native import as_user, public_copy
from steady_export import connect

DAEMON, BIN = 1, 2


def noise(length, seed=1):
    return random.Random(seed).randbytes(length)


def refusal(host, *words, status=1, **more):
    return host.lab.memblade("export", *options(host=host.socket, **more), *words,
                             status=status).stderr


def error_of(call, *arguments):
    with pytest.raises(nbd.Error) as caught:
        call(*arguments)
    return caught.value.errnum


def raw_connection(export):
    """Negotiated in the oldest way, with simple replies."""
    raw = socket.socket(socket.AF_UNIX)
    raw.connect(str(export.socket))
    assert raw.recv(18, socket.MSG_WAITALL)[:16] == b"NBDMAGICIHAVEOPT"
    raw.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
    assert len(raw.recv(10, socket.MSG_WAITALL)) == 10
    return raw


def request(command, offset, length, magic=0x25609513):
    return struct.pack(">IHHQQI", magic, 0, command, 7, offset, length)


def test_data_is_stored_once_outlives_the_host_and_is_freed_by_a_discard(lab):
    require_tools("nbdcopy", "qemu-io")
    blade = lab.blade(compress="none", state_dir=lab.shm / "pool")
    host = lab.host(blade=blade.uri)
    export = Export(host, "256M")
    source, copy = lab.path("source"), lab.path("copy")
    source.write_bytes(noise(128 * MIB) * 2)

    def pool_bytes():
        return sum(path.stat().st_blocks * 512 for path in (lab.shm / "pool").iterdir())

    for _ in range(2):
        lab.execute(["nbdcopy", source, export.uri])
    wait_until(lambda: 128 * MIB <= pool_bytes() <= 140 * MIB, "the pool to hold it once")
    assert blade.stat()["resident_bytes"] <= 140 * MIB
    assert export.stat()["remote_bytes"] == 256 * MIB
    host.restart(kill=True)
    lab.execute(["nbdcopy", export.uri, copy])
    lab.execute(["cmp", source, copy])
    lab.execute(["qemu-io", "-f", "raw", "-c", "discard 0 256M", "-c", "read -P 0 0 256M",
                 "-d", "unmap", export.uri])
    blade.wait_stat(lambda stat: stat["logical_bytes"] == 0)
    wait_until(lambda: pool_bytes() < 8 * MIB, "the pool to give its memory back")


def test_nbdinfo_shows_its_abilities_and_its_holes(lab, host):
    require_tools("nbdinfo")
    export = Export(host, "64M")
    (info,) = json.loads(lab.execute(["nbdinfo", "--json", "--list", export.uri]).stdout)["exports"]
    assert info["export-size"] == 64 * MIB and info["block_size_minimum"] == 1
    assert all(info[f"can_{what}"] for what in ("flush", "fua", "trim", "zero", "multi_conn"))
    handle = connect(export)
    handle.pwrite(noise(3 * PAGE), MIB)
    handle.pwrite(bytes(PAGE), MIB + PAGE)
    extents = json.loads(lab.execute(["nbdinfo", "--json", "--map", export.uri]).stdout)
    assert [(extent["offset"], extent["length"]) for extent in extents if extent["type"] == 0] == \
        [(MIB, PAGE), (MIB + 2 * PAGE, PAGE)]
    lab.execute(["nbdinfo", f"nbd+unix:///disk?socket={export.socket}"])
    lab.execute(["nbdinfo", f"nbd+unix:///other?socket={export.socket}"], status=1)


def test_qemu_io_works_at_any_offset(lab, host):
    commands = ["write -P 1 100 20000", "write -z 4000 5000", "flush", "read -P 0 0 100",
                "read -P 1 100 3900", "read -P 0 4000 5000", "read -P 1 9000 11100",
                "read -P 0 20100 1M", "write -P 2 1000001 40M", "read -P 2 1000001 40M"]
    words = [word for command in commands for word in ("-c", command)]
    output = lab.execute(["qemu-io", "-f", "raw", *words, Export(host, "64M").uri]).stdout
    assert "failed" not in output and output.count("read ") == 6


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_fio_verifies_it_on_four_connections(lab, transport):
    require_tools("fio")
    key = lab.key_file() if transport == "tcp" else None
    blade = lab.blade(listen=lab.tcp_uri() if key else "", key_file=key)
    export = Export(lab.host(blade=blade.uri, key_file=key), "32M")
    lab.execute(["fio", "--name=job", "--ioengine=nbd", f"--uri={export.uri}", "--rw=randwrite",
                 "--bsrange=512-64k", "--iodepth=32", "--numjobs=4", "--size=8m", "--loops=2",
                 "--offset_increment=8m", "--verify=crc32c", "--verify_fatal=1"], cwd=lab.dir)
    stats = export.stat()
    assert stats["remote_reads"] * PAGE >= 32 * MIB and stats["remote_writes"] * PAGE >= 32 * MIB
    assert (blade.stat()["gets"] < 100) == (transport == "shm"), "reads go straight to the pool"


def test_a_group_stores_equal_blocks_once_and_others_do_not(lab, blade):
    host = lab.host(blade=blade.uri)
    for name, share, used in ("a", "g", 1), ("b", "g", 1), ("c", None, 2):
        connect(Export(host, "4M", name, share=share)).pwrite(noise(MIB), 0)
        assert blade.stat()["stored_bytes"] // MIB == used
    assert host.guest_stat("b")["group"] == "g"


def test_its_memory_is_small_and_locked_and_serving_faults_in_no_more(lab):
    """It takes the build that has no sanitizer, whose locking does nothing."""
    plain = ["sh", "-c", f'shift; exec {PLAIN_BUILD}/memblade "$@"', "sh"]
    host = lab.host(prefix=plain, blade=lab.blade().uri)
    export = Export(host, "1G", prefix=plain)
    export.expect_log("ready")
    handles = [connect(export) for _ in range(64)]
    data = noise(MIB)

    def fill(first, last):
        for number in range(first, last):
            handles[number % 64].pwrite(data, number * MIB)
            assert handles[number % 64].pread(MIB, number * MIB) == data
        return [int(Path(f"/proc/{process.pid}/stat").read_text().split()[9])
                for process in (export, host)]

    before, after = fill(0, 4), fill(4, 260)
    assert after[0] == before[0] and after[1] - before[1] < 32, "page faults while serving"
    assert memory(export.pid)["Rss"] <= 16 * MIB + 24 * 1024 * MIB // PAGE
    for process in export, host:
        assert memory(process.pid)["Locked"] >= 0.95 * memory(process.pid)["Pss"]
    assert "a blade is on the same machine" in export.stderr
    export.kill()
    refusal(host, "--forget", name="disk", status=0)
    assert memory(host.pid)["Locked"] == 0


def test_bad_requests_get_errors_and_the_connection_goes_on(host):
    export = Export(host, "64M")
    for chunks in True, False:
        handle = connect(export, strict_mode=0, request_structured_replies=chunks)
        handle.pwrite(b"kept", 0)
        assert error_of(handle.pread, 2, 64 * MIB - 1) == errno.EINVAL
        assert error_of(handle.pread, 2, 2**64 - 1) == errno.EINVAL
        assert error_of(handle.pread, 33 * MIB, 0) == errno.EINVAL
        assert error_of(handle.pread, 1, 0, 0x80) == errno.EINVAL
        assert error_of(handle.pwrite, noise(MIB), 64 * MIB - 1) == errno.ENOSPC
        assert error_of(handle.zero, 65 * MIB, 0) == errno.ENOSPC
        assert error_of(handle.trim, 65 * MIB, 0) == errno.EINVAL
        assert error_of(handle.cache, 1, 0) == errno.EINVAL
        assert handle.pread(4, 0) + handle.pread(1, 64 * MIB - 1) == b"kept\0"


def test_broken_and_stalled_clients_harm_no_other(host):
    export = Export(host, "64M")
    handle = connect(export)
    handle.pwrite(noise(MIB), 0)
    for message in request(0, 0, 1, magic=1), request(1, 0, 2**32 - 1):
        with raw_connection(export) as raw:
            raw.sendall(message)
            assert raw.recv(1) == b""
    stalled = [raw_connection(export) for _ in range(8)]
    for raw in stalled[:4]:
        raw.sendall(request(1, 0, PAGE) + b"half of a block")
    for raw in stalled[4:]:
        raw.sendall(request(0, 0, 32 * MIB) * 100)
    silent = [socket.socket(socket.AF_UNIX) for _ in range(100)]
    for raw in silent:
        raw.connect(str(export.socket))
    assert connect(export).pread(MIB, 0) == noise(MIB)
    handle.pwrite(noise(MIB, 2), 0)
    for raw in stalled + silent:
        raw.close()
    assert handle.pread(MIB, 0) == noise(MIB, 2)


def test_a_client_beyond_the_limit_is_refused_at_once(host):
    export = Export(host, "1M")
    handles = [connect(export) for _ in range(64)]
    error_of(connect, export)
    export.expect_log("64 are connected")
    handles.pop().shutdown()
    assert connect(export).pread(1, 0) == b"\0"


def test_one_export_of_a_name_runs_and_its_size_and_group_protect_its_data(lab, host):
    first = Export(host, "8M")
    connect(first).pwrite(b"data", 6 * MIB)
    again = dict(name="disk", listen=lab.path("sock"))
    first.pause()
    host.restart(kill=True)  # so that only its lease shows that it lives
    assert f"running as process {first.pid}" in refusal(host, size="8M", **again)
    assert "already listening" in refusal(host, size="8M", name="other", listen=first.socket)
    first.kill()
    assert "at least 6148K" in refusal(host, size="6M", **again)
    assert "no --share" in refusal(host, size="8M", share="g", **again)
    for size in 6 * MIB + PAGE, 64 * MIB:
        export = Export(host, size)
        handle = connect(export)
        assert handle.get_size() == size and handle.pread(4, 6 * MIB) == b"data"
        handle.pwrite(b"end", size - 3)
        assert export.stop() == 0 and not export.socket.exists()


def test_forgetting_frees_a_stopped_export(lab, blade):
    host = lab.host(blade=blade.uri)
    name = 'a "disk"\n\x1b'
    export = Export(host, "8M", name)
    connect(export).pwrite(noise(MIB), 0)
    assert "is running" in refusal(host, "--forget", name=name)
    export.kill()
    host.restart()
    assert export.stat()["export"] == {"size_bytes": 8 * MIB, "uid": 0, "running": False}
    assert export.stat()["remote_bytes"] == MIB
    assert {kind for kind, count in host.stat()["alarm_counts"].items() if count} == \
        {"export_stopped"}
    assert "freed its 1" in refusal(host, "--forget", name=name, status=0)
    assert "no export of this name" in refusal(host, "--forget", name=name)
    blade.wait_stat(lambda stat: stat["logical_bytes"] == 0)
    assert host.stat()["guests"] == host.stat()["alarms"] == []
    export.start()
    assert connect(export).pread(MIB, 0) == bytes(MIB)
    export.kill()
    host.wait_stat(lambda stat: not stat["guests"])  # an empty one leaves with its process


def test_users_have_names_and_sockets_of_their_own(lab):
    members = grp.getgrnam("users")
    host = lab.host(socket_group=members.gr_name, allow="private=root")
    folder = public_copy(lab)
    shutil.copy(PLAIN_BUILD / "memblade-export", folder)
    sockets = lab.path("sockets")
    sockets.mkdir()
    sockets.chmod(0o1777)

    def become(uid):
        return [*as_user(uid, [members.gr_gid]), "sh", "-c",
                f'shift; exec {folder}/memblade "$@"', "sh"]

    def run(uid, *words):
        return lab.execute([*become(uid), "-", "export", "--host", host.socket, *words], status=1)

    own = Export(host, "1M", prefix=become(DAEMON), listen=sockets / "own")
    lent = Export(host, "1M", prefix=become(BIN), listen=sockets / "lent", socket_group="users")
    assert [stat.S_IMODE(export.socket.stat().st_mode) for export in (own, lent)] == [0o600, 0o660]
    lab.execute([*as_user(BIN, [members.gr_gid]), "nbdinfo", own.uri], status=1)
    lab.execute([*as_user(DAEMON, [members.gr_gid]), "nbdinfo", lent.uri])
    own.expect_log("not safe as this machine's swap.*CAP_SYS_RESOURCE")
    connect(own).pwrite(b"secret", 0)
    assert connect(lent).pread(6, 0) == bytes(6)
    own.kill()
    assert "only root" in run(BIN, "--name=disk", "--forget", "--user=daemon").stderr
    assert "--allow" in run(BIN, "--listen", sockets / "x", "--size=1M", "--share=private").stderr
    assert "add --user 1" in refusal(host, "--forget", name="disk")
    refusal(host, "--forget", name="disk", user="daemon", status=0)


@pytest.mark.parametrize("words, status, advice", [
    (["--size=1M"], 2, "--listen"),
    (["--listen=s"], 2, "--size"),
    (["--listen=s", "--size=5000"], 2, "multiple of 4K"),
    (["--listen=s", "--size=2T"], 2, "--size"),
    (["--listen=s", "--size=1M", "--name", "n" * 128], 2, "shorten"),
    (["--listen=s", "--size=1M", "--user=root"], 2, "--forget"),
    (["--forget"], 2, "--name"),
    (["--listen=.", "--size=1M"], 1, "not a socket"),
    (["--listen=s", "--size=1M"], 1, "no host is listening"),
])
def test_bad_options_name_the_fix(lab, words, status, advice):
    result = lab.memblade("export", "--host", lab.path("absent"), *words, status=status,
                          cwd=lab.dir)
    assert advice in result.stderr and not (lab.dir / "s").exists()


def test_the_benchmark_runs(lab):
    require_tools("fio", "nbdkit")
    output = lab.memblade("bench", "export", "--size=4M", "--time=50ms", "--rounds=1", "--depths=4",
                          "--out", lab.path("results"), "--json").stdout
    reads, writes, memory_row = json.loads(output)["rows"]
    assert (reads["load"], writes["load"], memory_row["load"]) == ("read", "write", "memory")
    assert reads["export_per_s"] > 0 and writes["nbdkit_per_s"] > 0
    assert memory_row["resident_bytes"] > 0
