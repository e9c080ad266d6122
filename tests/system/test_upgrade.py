"""The first release and today's build, together and one after the other."""

import re
import urllib.request

import pytest

from harness import MEMBLADE, MIB, free_port, wait_until
from harness.released import NoHistory, released_build
from native import Steady, all_do, all_finish, wait_empty, wait_saved
from redis_servers import Redis
from trouble import paging_guest, wait_all_up, wait_well

pytestmark = pytest.mark.timeout(900)  # the first test builds the release


@pytest.fixture
def old():
    try:
        return released_build() / "memblade"
    except NoHistory as reason:
        return pytest.skip(str(reason))


def key_made_by(lab, memblade):
    path = lab.path("key")
    lab.execute([memblade, "keygen", path])
    return path


def sharer(host, seed, **run):
    return Steady(host, f"guest{seed}", {"share": "g", **run}, mib=12, common=50, seed=seed)


def share_then_page(host, *builds):
    """A guest of each build's `run` and agent, with frames and private pages on the stores."""
    host.set(local="64M")
    guests = [sharer(host, seed, memblade=build) for seed, build in enumerate(builds)]
    wait_saved(host, 6 * (len(builds) - 1))
    host.set(local="4M")
    host.wait_stat(lambda stat: stat["local_bytes"] <= 5 * MIB)
    return guests


def exercise(guests):
    for command in "write 0 3072 7", "discard 1500 100", "fork 1000 1000", "verify":
        all_do(guests, command)


def upgrade(daemon, kill=False):
    daemon.switch(MEMBLADE)
    daemon.restart(kill)


def finish_and_leave_nothing(guests, host, blade=None):
    all_finish(*guests)
    wait_empty(host, blade)
    stat = host.wait_stat(lambda stat: not stat["pending_drops"])
    assert stat["lost_pages"] == stat["checksum_errors"] == stat["spill_bytes"] == 0


def test_guests_state_pool_and_spill_file_survive_an_upgrade(lab, old):
    key = key_made_by(lab, old)
    blade = lab.blade(listen=lab.tcp_uri(), key_file=key, capacity="8M", memblade=old,
                      backing=lab.shm / "pool")
    host = lab.host(blade=blade.uri, key_file=key, spill=lab.path("spill"), scan_cpu=100,
                    memblade=old)
    guests = share_then_page(host, old, old)
    before = host.stat()
    assert before["spill_bytes"] > MIB and blade.stat()["logical_bytes"] > MIB
    upgrade(host)
    upgrade(blade)
    after = host.wait_stat(lambda stat: len(stat["guests"]) == 2)
    assert after["host_id"] == before["host_id"]
    exercise(guests)
    finish_and_leave_nothing(guests, host, blade)


def test_a_shared_memory_blade_may_be_upgraded_first_and_without_warning(lab, old):
    blade = lab.blade(state_dir=lab.shm / "pool", memblade=old)
    host = lab.host(blade=blade.uri, scan_cpu=100, memblade=old)
    guests = share_then_page(host, old, old)
    upgrade(blade, kill=True)
    all_do(guests, "verify")
    all_do(guests, "busy")
    upgrade(host, kill=True)
    exercise(guests)
    finish_and_leave_nothing(guests, host, blade)


def test_an_embedded_blade_survives_and_old_guests_share_with_new_ones(lab, old):
    host = lab.host(scan_cpu=100, memblade=old)
    guests = share_then_page(host, old, old)
    upgrade(host)
    host.set(local="64M")
    all_do(guests, "verify")
    guests += [sharer(host, 2, memblade=MEMBLADE), sharer(host, 3, memblade=old)]
    wait_saved(host, 18)
    host.set(local="6M")
    exercise(guests)
    finish_and_leave_nothing(guests, host)


def test_pages_in_redis_survive_an_upgrade(lab, old):
    server = Redis(lab)
    host = lab.host(local="4M", blade=server.uri, memblade=old)
    guest = paging_guest(host, busy=False)
    upgrade(host)
    finish_and_leave_nothing([guest], host)
    wait_until(lambda: not server.page_keys(), "the keys to go")


def test_todays_guests_run_under_the_old_host(lab, old):
    host = lab.host(scan_cpu=100, memblade=old)
    guests = share_then_page(host, MEMBLADE, MEMBLADE, old)
    host.restart(kill=True)
    exercise(guests)
    upgrade(host)
    finish_and_leave_nothing(guests, host)


@pytest.mark.parametrize("transport", ["shm", "tcp", "ofi"])
@pytest.mark.parametrize("older", ["host", "blade"])
def test_old_and_new_hosts_and_blades_work_together(lab, old, older, transport):
    of_host, of_blade = (old, MEMBLADE) if older == "host" else (MEMBLADE, old)
    key = None if transport == "shm" else key_made_by(lab, of_blade)
    uri = {"tcp": lab.tcp_uri(), "ofi": f"ofi://127.0.0.1:{free_port()}?provider=tcp"}
    blade = lab.blade(listen=uri.get(transport), key_file=key, state_dir=lab.shm / "pool",
                      memblade=of_blade)
    host = lab.host(local="4M", blade=blade.uri, key_file=key, memblade=of_host)
    wait_all_up(host)
    guest = paging_guest(host, busy=False)
    blade.restart(kill=True)
    exercise([guest])
    wait_well(host)

    # From here on, each daemon gets its commands from the other's build.
    host.switch(of_blade)
    blade.switch(of_host)
    host.set(local="5M")
    blade.set(capacity="512M")
    assert blade.stat()["capacity_bytes"] == 512 * MIB
    finish_and_leave_nothing([guest], host, blade)


def names_in(value, path=""):
    """Each member's path, with the kind of its value."""
    if isinstance(value, dict):
        return {name for key, item in value.items() for name in names_in(item, f"{path}.{key}")}
    if isinstance(value, list):
        return {f"{path}[]"} | {name for item in value if isinstance(item, dict)
                                for name in names_in(item, f"{path}[]")}
    return {f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"}


def published_names(lab, memblade):
    ports = free_port(), free_port()
    blade = lab.blade(metrics=f"127.0.0.1:{ports[0]}", memblade=memblade)
    host = lab.host(local="4M", blade=blade.uri, metrics=f"127.0.0.1:{ports[1]}",
                    memblade=memblade)
    paging_guest(host, busy=False)
    names = names_in({"host": host.stat(), "blade": blade.stat()})
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for port in ports:
        with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=60) as page:
            names |= set(re.findall(r"^# TYPE (.*)", page.read().decode(), re.MULTILINE))
    for command in "run", "host", "blade", "stat", "top", "set", "drain", "keygen", "plan":
        text = lab.execute([memblade, command, "--help"]).stdout
        names |= {f"{command} {flag}" for flag in re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)}
    return names


def test_every_released_flag_statistic_and_metric_is_still_there(lab, old):
    released = published_names(lab, old)
    assert len(released) > 200
    assert not released - published_names(lab, MEMBLADE)
