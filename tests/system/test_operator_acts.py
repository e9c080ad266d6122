"""Stopping a blade, changing a host's stores, and forgetting a host: none may lose a page."""

import os
import shutil
import signal

import pytest

from blade_peer import GET, OK, PUT, Peer
from harness import MIB, PAGE, children, wait_until
from harness.released import NoHistory, released_build
from native import wait_empty
from redis_servers import Cluster, Redis
from trouble import after_mounting, blade_in, paging_guest, wait_alarm, wait_all_up, wait_well

PAGES = {key: os.urandom(PAGE) for key in range(1, 513)}


def old_memblade():
    try:
        return released_build() / "memblade"
    except NoHistory as reason:
        return pytest.skip(str(reason))


def network_blade(lab, **options):
    return lab.blade(listen=lab.tcp_uri(), insecure=True, **options)


def saved_pools(lab):
    return list(lab.shm.glob("memblade-saved-*"))


def successor(lab, host, **options):
    """Another host for the same guests, with other options."""
    assert host.stop() == 0
    return lab.host(listen=host.socket, state_dir=host.state_dir, local="4M", **options)


def uris(stat):
    return [blade["uri"] for blade in stat["blades"]]


@pytest.mark.parametrize("transport", ["shm", "tcp", pytest.param("old", marks=pytest.mark.long)])
def test_a_stopping_blade_hands_its_pages_back(lab, transport):
    blade = lab.blade() if transport == "shm" else network_blade(lab)
    version = {"memblade": old_memblade()} if transport == "old" else {}
    host = lab.host(local="4M", blade=blade.uri, insecure=True, **version)
    guest = paging_guest(host)
    assert blade.stop() == 0
    assert not saved_pools(lab)
    guest.finish()


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_pages_that_no_host_takes_back_outlive_the_blade(lab, transport):
    blade = lab.blade() if transport == "shm" else network_blade(lab)
    host = lab.host(local="4M", blade=blade.uri, insecure=True)
    guest = paging_guest(host, busy=False)
    host.kill()
    for _ in range(2):
        blade.restart()
    host.start()
    guest.finish()
    wait_empty(host, blade)
    assert blade.stop() == 0
    assert not saved_pools(lab)


def test_a_second_signal_saves_what_a_silent_host_leaves(lab, blade):
    host = Peer(lab, blade.uri)
    assert host.ask(PUT, PAGES) == {OK}
    blade.signal(signal.SIGINT)
    blade.expect_log("handing .* back")
    assert blade.stop() == 0
    blade.start()
    again = Peer(lab, blade.uri)
    assert again.incarnation == host.incarnation and again.ask(GET, PAGES) == {OK}


def test_a_blade_that_can_neither_hand_back_nor_save_keeps_serving(lab):
    small = lab.path("small")
    small.mkdir()
    blade = lab.blade(prefix=after_mounting("-t tmpfs -o size=1m tmpfs", small),
                      env={"MEMBLADE_SAVE_DIR": str(small)})
    host = Peer(lab, blade.uri)
    host.ask(PUT, PAGES)
    host.close()
    blade.signal(signal.SIGTERM)
    blade.expect_log("not stopping yet")
    assert Peer(lab, blade.uri).ask(GET, PAGES) == {OK}
    assert blade.stop() == 0
    assert "destroying 512 pages" in blade.stderr


def test_a_host_empties_each_store_that_is_no_longer_named(lab):
    key = lab.key_file()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key)
    redis = Redis(lab, requirepass="sesame")
    host = lab.host(local="4M", capacity="4M", spill=lab.path("spill"))
    guest = paging_guest(host, busy=False)
    host.wait_stat(lambda stat: stat["spill_bytes"] > MIB)

    host = successor(lab, host, blade=blade.uri, key_file=key)
    host.wait_stat(lambda stat: uris(stat) == [blade.uri] and stat["spill_bytes"] == 0)
    wait_until(lambda: not (host.state_dir / "blade").exists(), "the embedded blade to go")
    guest.do("verify")

    host = successor(lab, host, blade=redis.uri.replace("//", "//:sesame@"))
    host.wait_stat(lambda stat: uris(stat) == [redis.uri])
    assert blade.stat()["pages"] == 0
    guest.do("verify")

    host = successor(lab, host)
    stat = host.wait_stat(lambda stat: redis.uri not in uris(stat))
    assert not redis.page_keys() and stat["deposits"] > 1000
    wait_well(host)
    guest.finish()


def test_a_store_that_cannot_be_emptied_is_still_read(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = paging_guest(host, busy=False)
    host = successor(lab, host, capacity="2M")
    stat = wait_alarm(host, "no longer named")
    assert blade_in(stat, blade.uri)["state"] == "draining"
    guest.finish()


def test_a_blade_that_is_named_by_a_new_address_keeps_its_pages(lab):
    other = lab.tcp_uri()
    blade = lab.blade("--listen", other, listen=lab.tcp_uri(), insecure=True)
    host = lab.host(local="4M", blade=blade.uri, insecure=True)
    guest = paging_guest(host, busy=False)
    host = successor(lab, host, blade=other, insecure=True)
    stat = host.wait_stat(lambda stat: [entry["state"] for entry in stat["blades"]] == ["up"])
    assert blade_in(stat, other)["pages"] > 1000
    guest.finish()


def test_the_embedded_blade_keeps_its_backing_while_it_has_pages(lab):
    host = lab.host(local="4M")
    guest = paging_guest(host, busy=False)
    host = successor(lab, host, backing=lab.shm / "pool")
    host.expect_log("keeps its earlier options")
    guest.finish()


def test_draining_the_only_blade_brings_pages_home_when_they_fit(lab):
    blade = network_blade(lab)
    host = lab.host(local="4M", blade=blade.uri, insecure=True)
    guest = paging_guest(host)
    drain = ["drain", "--host", host.socket, "--blade", blade.uri]
    assert "--local" in lab.memblade(*drain, status=1).stderr
    host.set(local="32M")
    lab.memblade(*drain)
    assert blade.stat()["pages"] == 0
    blade.kill()
    guest.finish()


def forget(lab, blade, host_id, **execute):
    return lab.memblade("set", "--blade", blade.uri, "--forget", host_id, **execute)


@pytest.mark.parametrize("history", ["kept", "missing"])
def test_a_host_is_forgotten_only_once_its_guests_have_gone(lab, blade, history):
    host = lab.host(local="4M", blade=blade.uri)
    guest = paging_guest(host, busy=False)
    host_id = host.stat()["host_id"]
    for end in host.stop, host.kill:
        end()
        if history == "missing":
            shutil.rmtree(lab.variables["MEMBLADE_HISTORY_DIR"])
        assert "running on this machine" in forget(lab, blade, host_id, status=1).stderr
        host.start()
        guest.do("verify")
    (host.stop if history == "kept" else host.kill)()
    guest.process.kill()
    forget(lab, blade, host_id)
    assert blade.stat()["pages"] == 0


def test_a_blade_remembers_that_a_host_left_guests_behind(lab):
    key = lab.key_file()
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key)
    far_away = {"MEMBLADE_HISTORY_DIR": str(lab.path("elsewhere"))}
    host = lab.host(local="4M", blade=blade.uri, key_file=key, host_name="far", env=far_away)
    paging_guest(host, busy=False)
    assert host.stop() == 0
    shutil.rmtree(host.state_dir)  # so that only the blade can know
    blade.wait_stat(lambda stat: stat["hosts"][0]["left_guests"])
    with pytest.raises(AssertionError, match="while its guests were running"):
        blade.set(forget="far")
    blade.set(forget="far", force=True)
    assert blade.stat()["pages"] == 0


def test_the_logs_advice_frees_only_the_earlier_life(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    die(host, paging_guest(host, busy=False))
    host.start()
    guest = paging_guest(host, busy=False, seed=2)
    forget(lab, blade, host.expect_log(r"--forget (\w+)").group(1))
    assert [entry["id"] for entry in blade.stat()["hosts"]] == [host.stat()["host_id"]]
    guest.finish()


def die(host, guest):
    """As their machine would."""
    host.kill()
    guest.process.kill()
    shutil.rmtree(host.state_dir)


def boot(lab, host, uri, boot_id, hardware="ours", **options):
    env = {"MEMBLADE_BOOT_ID": boot_id, "MEMBLADE_HARDWARE_ID": hardware}
    where = {"listen": host.socket} if host else {}
    return lab.host(local="4M", blade=uri, insecure=True, env=env, **where, **options)


def store_and_count(lab, kind):
    """A URI, and a function that counts what the store has."""
    if kind == "redis":
        server = Redis(lab)
        return server.uri, lambda: len(server.page_keys())
    if kind == "cluster":
        cluster = Cluster(lab, replicated=False)
        return cluster.uri, lambda: sum(len(node.page_keys()) for node in cluster.primaries)
    version = {"memblade": old_memblade()} if kind == "old" else {}
    blade = lab.blade() if kind == "shm" else network_blade(lab, **version)
    return blade.uri, lambda: blade.stat()["pages"]


@pytest.mark.parametrize("kind", ["shm", "tcp", "redis",
                                  pytest.param("cluster", marks=pytest.mark.long),
                                  pytest.param("old", marks=pytest.mark.long)])
def test_a_rebooted_machine_frees_its_old_pages_and_no_others(lab, kind):
    uri, count = store_and_count(lab, kind)
    sharing = {"run": {"share": "g"}, "common": 50, "busy": False}
    neighbour = lab.host(local="4M", blade=uri, insecure=True)
    bystander = paging_guest(neighbour, seed=2, **sharing)
    host = boot(lab, None, uri, "first")
    die(host, paging_guest(host, **sharing))
    host = boot(lab, host, uri, "second")
    host.expect_log("is rid of the pages")
    bystander.finish()
    wait_until(lambda: count() == 0, "the store to be empty")


def test_a_clone_frees_nothing_even_while_the_original_restarts(lab, blade):
    original = boot(lab, None, blade.uri, "first")
    guest = paging_guest(original, busy=False)
    original.kill()
    hidden = original.state_dir.rename(lab.shm / "hidden")
    clone = boot(lab, original, blade.uri, "second", hardware="theirs")
    paging_guest(clone, busy=False, seed=2).finish()
    assert clone.stop() == 0
    shutil.rmtree(clone.state_dir)
    hidden.rename(original.state_dir)
    original.start()
    guest.finish()


@pytest.mark.parametrize("kind", ["tcp", "redis"])
def test_a_perfect_clone_is_found_out_by_the_living_original(lab, kind):
    uri, _ = store_and_count(lab, kind)
    original = boot(lab, None, uri, "first")
    guest = paging_guest(original, busy=False)
    original.socket.rename(lab.path("aside"))
    original.state_dir.rename(lab.shm / "hidden")
    clone = boot(lab, original, uri, "second")
    clone.expect_log("this machine is a clone")
    assert wait_all_up(clone)["deposits"] == 0
    guest.finish()


def test_the_embedded_blade_is_restarted_when_its_socket_has_gone(lab):
    host = lab.host(local="4M", blade_timeout="500ms", backing=lab.shm / "pool")
    guest = paging_guest(host)
    (blade,) = children(host.pid)
    (host.state_dir / "blade.sock").unlink()
    os.kill(blade, signal.SIGSTOP)
    wait_until(lambda: blade not in children(host.pid), "another blade")
    guest.finish()
