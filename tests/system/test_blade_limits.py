"""A blade and a vault that run out of something, and local peers that cannot be trusted."""

import contextlib
import os
import resource
import signal
import socket
import struct

import pytest

from blade_peer import DROP, FULL, GET, OK, PUT, Connection, Peer, hello
from cgroups import Cgroup
from harness import MIB, PAGE, children, wait_until
from native import NOBODY, Steady, as_user, faults, public_copy
from trouble import after_mounting, blade_in, paging_guest, wait_alarm, wait_state


def random_pages(first, count=256):
    return {key: os.urandom(PAGE) for key in range(first, first + count)}


def fill(host, new_groups=False):
    """Puts until the blade refuses. Returns what it took, as (pages, group)."""
    taken = []
    for number in range(1, 200):
        pages = random_pages(1000 * number, 1 if new_groups else 256)
        group = number if new_groups else 1
        if FULL in host.ask(PUT, pages, group):
            return taken
        taken.append((pages, group))
    raise AssertionError("the blade never became full")


def address_space(pid):
    with open(f"/proc/{pid}/statm") as statm:
        return int(statm.read().split()[0]) * PAGE


def set_limit(pid, kind, value):
    resource.prlimit(pid, kind, (value, resource.prlimit(pid, kind)[1]))


@pytest.mark.parametrize("limit", ["ulimit -v", "ulimit -f", "ulimit -n", "file system"])
def test_a_blade_at_a_limit_says_so_and_keeps_serving(lab, limit):
    folder = lab.path("small")
    folder.mkdir()
    if limit == "file system":
        blade = lab.blade(state_dir=folder,
                          prefix=after_mounting("-t tmpfs -o size=8m tmpfs", folder))
        assert 6 * MIB < blade.stat()["room_bytes"] <= 8 * MIB
    else:
        blade = lab.blade(state_dir=lab.shm / "pool")
        set_limit(blade.pid, *{
            "ulimit -v": (resource.RLIMIT_AS, address_space(blade.pid) + 40 * MIB),
            "ulimit -f": (resource.RLIMIT_FSIZE, 8 * MIB),
            "ulimit -n": (resource.RLIMIT_NOFILE, 40)}[limit])
    host = Peer(lab, blade.uri)
    taken = fill(host, new_groups=limit == "ulimit -n")
    blade.expect_log("no room .*" + ("is full" if limit == "file system" else limit))
    host.close()
    host = Peer(lab, blade.uri)
    assert len(taken) >= 5 and all(host.ask(GET, *batch) == {OK} for batch in taken)
    for batch in taken:
        host.ask(DROP, *batch)
    wait_until(lambda: host.ask(PUT, random_pages(1)) == {OK}, "room")


@pytest.mark.long  # a sanitizer's own memory would decide it
def test_a_blade_refuses_pages_before_its_cgroup_kills_it(lab):
    cgroup = Cgroup(lab, 64)
    blade = lab.blade(prefix=cgroup.prefix)
    assert blade.stat()["room_bytes"] < 48 * MIB
    host = Peer(lab, blade.uri)
    taken = fill(host)
    blade.expect_log("out of memory")
    assert len(taken) >= 24 and all(host.ask(GET, *batch) == {OK} for batch in taken)
    assert cgroup.kills == 0


def test_idle_strangers_cannot_take_a_blades_last_descriptors(lab, blade):
    pages = random_pages(1)
    Peer(lab, blade.uri).ask(PUT, pages)
    set_limit(blade.pid, resource.RLIMIT_NOFILE, 32)
    for _ in range(64):
        Connection(lab, blade.uri)
    assert Peer(lab, blade.uri).ask(GET, pages) == {OK}
    assert blade.stat()["refused"]["connections"] >= 32


def lingering_socket(lab):
    """One whose last close waits for a minute, since its peer does not read."""
    server = socket.create_server(("127.0.0.1", 0))
    lab.cleanup.callback(server.close)
    client = socket.create_connection(server.getsockname())
    client.setblocking(False)
    with pytest.raises(BlockingIOError):
        while True:
            client.send(bytes(65536))
    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 600))
    return client


@pytest.mark.parametrize("kernel", ["new", "old"])
def test_a_descriptor_whose_close_blocks_does_not_stall_a_blade(lab, kernel):
    blade = lab.blade(env=faults("no-passrights:1") if kernel == "old" else None)
    host, pages = Peer(lab, blade.uri), random_pages(1)
    blade.pause()
    for before, flags in (b"", 0), (b"", socket.MSG_OOB), (bytes([255]) * 4096, 0):
        stranger, lingering = Connection(lab, blade.uri), lingering_socket(lab)
        stranger.send(before)
        try:
            rights = socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack("i", lingering.fileno())
            stranger.socket.sendmsg([hello(host=2)], [rights], flags)
        except OSError:  # the kernel refuses it, so ours is the last reference
            lingering.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 0, 0))
        lingering.close()
        stranger.socket.close()
    blade.resume()
    assert blade.stat()["hosts"]
    assert host.ask(PUT, pages) == host.ask(GET, pages) == {OK}


@pytest.mark.parametrize("place", ["public", "granted"])
def test_another_users_socket_gets_pages_only_in_a_folder_made_for_it(lab, place):
    folder = lab.path("run")
    folder.mkdir()
    if place == "public":
        folder.chmod(0o1777)
    else:
        os.chown(folder, NOBODY, NOBODY)
    uri = f"shm:{folder}/blade.sock"
    lab.spawn([*as_user(NOBODY), public_copy(lab) / "memblade", "blade", "--listen", uri,
               "--capacity", "64M"])
    host = lab.host(local="4M", blade=uri)
    if place == "public":
        guest = Steady(host, "guest", mib=12)
        assert wait_alarm(host, "belongs to another user")["deposits"] == 0
    else:
        guest = paging_guest(host)
    guest.finish()


def tightest_limit(pid):
    """On descriptors. It spares those that keep a connection's place, as a fixed limit would."""
    links = {}
    for entry in os.scandir(f"/proc/{pid}/fd"):
        with contextlib.suppress(FileNotFoundError):
            links[int(entry.name)] = os.readlink(entry.path)
    lowest_free = min(set(range(len(links) + 1)) - set(links))
    return max([lowest_free, *(fd + 1 for fd, link in links.items() if "eventfd" in link)])


def test_a_host_with_no_descriptor_to_spare_reconnects_and_reads(lab):
    blade = lab.blade(state_dir=lab.shm / "pool")
    host = lab.host(local="4M", blade=blade.uri)
    guest = paging_guest(host, busy=False)
    blade.kill()
    wait_state(host, blade.uri, "down")
    before = resource.prlimit(host.pid, resource.RLIMIT_NOFILE)[0]
    set_limit(host.pid, resource.RLIMIT_NOFILE, tightest_limit(host.pid))
    blade.start()
    blade.wait_stat(lambda stat: stat["hosts"][0]["connected"])
    guest.do("write")
    set_limit(host.pid, resource.RLIMIT_NOFILE, before)
    guest.finish()
    assert "protocol" not in host.stderr and blade.stderr.count("joined") <= 3


def test_the_embedded_blade_leaves_the_host_room_on_its_tmpfs(lab):
    folder = lab.path("small")
    folder.mkdir()
    host = lab.host(local="4M", state_dir=folder / "state",
                    prefix=after_mounting("-t tmpfs -o size=16m tmpfs", folder))
    guest = Steady(host, "guest", mib=24)
    stat = host.wait_stat(lambda stat: stat["blades"][0]["room_bytes"] < PAGE)
    assert stat["blades"][0]["used_bytes"] > 8 * MIB
    free = os.statvfs(f"/proc/{host.pid}/root{folder}")
    assert free.f_bavail * free.f_frsize > 3 * MIB
    guest.finish()


def test_an_embedded_blade_that_keeps_failing_is_started_only_for_a_read(lab):
    pool = lab.shm / "pool"
    host = lab.host(local="4M", backing=pool)
    guest = paging_guest(host, busy=False)
    aside = pool.rename(lab.shm / "aside")
    pool.write_text("not a pool")
    os.kill(children(host.pid)[0], signal.SIGKILL)
    wait_alarm(host, "keeps failing")
    assert host.stderr.count("the embedded blade exited") <= 6
    aside.rename(pool)
    guest.finish()


def test_a_page_that_is_only_read_is_written_to_a_network_blade_once(lab):
    blade = lab.blade(listen=lab.tcp_uri(), insecure=True)
    host = lab.host(local="4M", blade=blade.uri, insecure=True)
    guest = paging_guest(host, busy=False)
    for _ in range(4):
        guest.do("verify")
    stat = host.stat()
    assert stat["kept_pages"] > 2 * blade_in(stat, blade.uri)["pages"]
    assert blade.stat()["puts"] <= 1.2 * 12 * MIB / PAGE
    guest.finish()


def test_pages_that_stay_cold_are_compressed_and_still_read(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = paging_guest(host, busy=False, compressible=True)
    stat = blade.wait_stat(lambda stat: stat["resident_bytes"] < 0.8 * stat["logical_bytes"])
    assert stat["compression_saved_bytes"] > MIB
    guest.finish()
