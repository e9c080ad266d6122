"""Finding blades, sharing their room between hosts, and spilling when there is none."""

import pytest

from harness import MIB, free_port
from native import Steady, all_finish, wait_empty
from trouble import (MEMORY_ERRORS, after_mounting, blade_in, flip_bits, paging_guest, wait_alarm,
                     wait_all_up, wait_state)


@pytest.mark.parametrize("refuge", ["local memory", "spill file", "other blade"])
def test_a_second_host_gets_its_minimum_from_a_full_blade(lab, refuge):
    blade = lab.blade(capacity="16M")
    other = [f"shm:{lab.path('late.sock')}"] if refuge == "other blade" else []
    first = lab.host(local="4M", blade=[blade.uri, *other],
                     spill=lab.path("spill") if refuge == "spill file" else None)
    early = Steady(first, "early", mib=24)
    blade.wait_stat(lambda stat: stat["logical_bytes"] >= 12 * MIB)
    for uri in other:
        lab.blade(listen=uri)
        wait_all_up(first)
    early.do("busy")

    second = lab.host(local="2M", blade=blade.uri, blade_min="10M")
    late = Steady(second, "late", mib=12, seed=2)
    second.wait_stat(lambda stat: blade_in(stat, blade.uri)["used_bytes"] >= 9 * MIB)
    stat = first.wait_stat(lambda stat: blade_in(stat, blade.uri)["used_bytes"] <= 7 * MIB)
    assert (stat["spill_bytes"] > 0) == (refuge == "spill file")
    all_finish(early, late)
    wait_empty(first, blade)


def test_a_blade_can_be_shrunk_under_its_guests(lab, blade):
    host = lab.host(local="4M", blade=blade.uri, spill=lab.path("spill"))
    guest = paging_guest(host, busy=False)
    blade.set(capacity="4M")
    blade.wait_stat(lambda stat: stat["stored_bytes"] <= 4 * MIB)
    host.wait_stat(lambda stat: stat["spill_bytes"] >= 2 * MIB)
    guest.finish()


def test_a_host_keeps_trying_for_a_blade_that_starts_late(lab):
    uri = lab.tcp_uri()
    host = lab.host(local="4M", blade=uri, insecure=True)
    guest = Steady(host, "guest", mib=12)
    assert wait_alarm(host, "is down")["remote_bytes"] == 0
    lab.blade(listen=uri, insecure=True)
    host.wait_stat(lambda stat: stat["remote_bytes"] >= 6 * MIB and not stat["alarms"])
    guest.finish()


def test_a_name_stands_for_all_its_blades(lab):
    port, hosts_file = free_port(), lab.path("hosts")
    hosts_file.write_text("127.0.0.2 blades.test\n127.0.0.3 blades.test\n")
    (lab.dir / "host.conf").write_text("multi on\n")
    blades = [lab.blade(listen=f"tcp://127.0.0.{number}:{port}", insecure=True)
              for number in (2, 3)]
    host = lab.host(local="4M", blade=f"tcp://blades.test:{port}", insecure=True, copies=2,
                    prefix=after_mounting("--bind", hosts_file, "/etc/hosts"),
                    env={"RESOLV_HOST_CONF": str(lab.dir / "host.conf")})
    for blade in blades:
        wait_state(host, blade.uri, "up")
    guest = paging_guest(host)
    for blade in blades:
        blade.wait_stat(lambda stat: stat["logical_bytes"] >= 6 * MIB)
    guest.finish()


def test_a_host_is_the_same_one_after_its_state_has_gone(lab, blade):
    host = lab.host(blade=blade.uri)
    identity = wait_all_up(host)["host_id"]
    assert host.stop() == 0
    again = lab.host(listen=host.socket, blade=blade.uri, state_dir=lab.shm / "another")
    assert wait_all_up(again)["host_id"] == identity
    assert lab.host(blade=blade.uri).stat()["host_id"] != identity


def test_spilled_pages_outlive_the_host(lab):
    spill = lab.path("spill")
    host = lab.host(local="4M", capacity="4M", spill=spill)
    guest = paging_guest(host)
    host.wait_stat(lambda stat: stat["spill_bytes"] >= 2 * MIB)
    assert spill.stat().st_mode & 0o777 == 0o600
    for _ in range(2):
        host.restart(kill=True)
        guest.do("work", 500)
    guest.finish()
    host.wait_stat(lambda stat: stat["spill_bytes"] == stat["pending_drops"] == 0)
    assert host.stop() == 0
    assert spill.stat().st_size <= 4096


def test_pages_stay_local_while_the_spill_disk_is_full(lab):
    disk = lab.path("disk")
    disk.mkdir()
    host = lab.host(local="4M", capacity="4M", spill=disk / "spill",
                    prefix=after_mounting("-t tmpfs -o size=2m tmpfs", disk))
    guest = Steady(host, "guest", mib=16)
    assert 0 < wait_alarm(host, "is full")["spill_bytes"] <= 2 * MIB
    host.wait_stat(lambda stat: stat["local_bytes"] > 8 * MIB)
    guest.do("verify")
    lab.execute(["nsenter", "--target", host.pid, "--mount", "mount", "-o", "remount,size=64m",
                 disk])
    host.wait_stat(lambda stat: stat["local_bytes"] < 5 * MIB and not stat["alarms"])
    guest.finish()


def test_a_flipped_bit_in_the_spill_file_is_never_read(lab):
    spill = lab.shm / "spill"
    host = lab.host(local="4M", capacity="4M", spill=spill)
    guest = paging_guest(host, busy=False)
    flip_bits(spill)
    guest.process.send("verify")
    wait_alarm(host, "checksum")
    host.set(lost=f"spill:{spill}")
    assert guest.process.wait() in MEMORY_ERRORS


def test_a_foreign_spill_file_is_refused_untouched(lab):
    precious = lab.path("notes")
    precious.write_text("not yours\n")
    result = lab.memblade("run", "--spill", precious, "--", "true", status=125)
    assert "not a spill file" in result.stderr
    assert precious.read_text() == "not yours\n"
