"""What a host does with each kind of request, seen through a mock guest."""

import os
import socket
import struct

import pytest

import mock_guest as mock
from harness import MIB, PAGE, wait_until
from mock_guest import FETCH, FILL, FIRST_READ, LOST, UNCHANGED, MockGuest, page
from native import Steady, all_do, all_finish, wait_empty, wait_saved


def tcp_blade(lab):
    return lab.blade("--insecure", listen=lab.tcp_uri(), capacity="256M", wait=False)


def tcp_host(lab, *blades, **options):
    host = lab.host("--insecure", blade=[blade.uri for blade in blades], **options)
    host.wait_stat(lambda stat: all(blade["state"] == "up" for blade in stat["blades"]))
    return host


def fork(parent):
    child = MockGuest(parent.host, "child", ticket=parent.ticket)
    child.exit()
    child.identity, _, (child.lease, *_) = mock.read_welcome(parent.ask_for_clone())
    child.greet(mock.REJOIN)
    return child


def test_an_unchanged_page_is_not_written_again_even_by_the_next_host(lab, blade):
    host = lab.host(blade=blade.uri)
    guest = MockGuest(host)
    first = guest.store(1, page(1))
    assert not first.flags & UNCHANGED
    assert guest.store(1, page(1), UNCHANGED) == (1, UNCHANGED, first.record)
    host.kill()
    guest.ask(0, mock.STORE, [1], UNCHANGED, [page(1)])
    host.start()
    host.wait_stat(lambda stat: stat["blades"][0]["state"] == "up")
    guest.greet(mock.REJOIN)
    assert guest.answer(0) == [(1, UNCHANGED, first.record)]
    assert blade.stat()["puts"] == 1 and guest.fetch(1) == page(1)


def test_a_page_whose_copy_is_in_doubt_is_written_for_its_own_hold_only(lab):
    first, second = tcp_blade(lab), tcp_blade(lab)
    host = tcp_host(lab, first, second)
    parent = MockGuest(host)
    record = parent.store(1, page(1)).record
    child = fork(parent)
    keeper = first if host.stat()["blades"][0]["pages"] else second
    keeper.pause()
    rewritten = child.store(1, page(1), UNCHANGED)
    assert rewritten.record not in (0, record) and not rewritten.flags & UNCHANGED
    assert child.fetch(1) == page(1)
    child.exit()
    child = fork(parent)
    child.store(1, page(2), UNCHANGED)
    keeper.resume()
    assert parent.fetch(1) == page(1)
    parent.exit()
    child.exit()
    wait_empty(host)


@pytest.mark.parametrize("sharing, flags, slots", [
    (False, 0, 2), (False, mock.INHERITED, 1), (True, 0, 1), (True, mock.PRIVATE, 2),
    (True, mock.PRIVATE | mock.INHERITED, 2)])
def test_flags_decide_whether_the_blade_stores_equal_pages_once(lab, blade, sharing, flags, slots):
    guest = MockGuest(lab.host(blade=blade.uri), sharing=sharing)
    guest.store(3, page(2))  # the group's first page must not decide for the others
    for hold in 1, 2:
        assert guest.store(hold, page(1), flags).flags == flags
    assert blade.stat()["slots"] == slots + 1
    assert guest.fetch(1) == guest.fetch(2) == page(1)


def test_a_private_page_is_matched_with_no_other(host):
    guest = MockGuest(host)
    frame = guest.share(1, page(1))
    assert guest.store(2, page(1)).record == frame
    assert guest.store(2, page(1), mock.PRIVATE | UNCHANGED).record not in (0, frame)
    private = guest.store(3, page(2), mock.PRIVATE).record
    guest.ask(FIRST_READ, FILL, [3])
    assert guest.answer(FIRST_READ)[0].record == private
    assert guest.share(4, page(2)) not in (0, private)


@pytest.fixture
def half_dead(lab):
    """A guest whose holds 1 and 2 are on a healthy blade, and 3 to 10 on one that is stopped."""
    blades = tcp_blade(lab), tcp_blade(lab)
    host = tcp_host(lab, *blades)
    guest = MockGuest(host)
    for hold in range(1, 11):
        for _ in range(60):  # each store chooses its blade at random
            assert guest.store(hold, page(hold)).record
            if host.stat()["blades"][1]["pages"] == max(hold - 2, 0):
                break
    assert [blade["pages"] for blade in host.stat()["blades"]] == [2, 8]
    blades[1].pause()
    return guest, blades[1]


@pytest.mark.parametrize("verb", [FETCH, FILL], ids=["fetch", "fill"])
def test_a_healthy_page_does_not_wait_for_read_ahead(half_dead, verb):
    guest, stopped = half_dead
    guest.ask(FIRST_READ, verb, [1, 3, 2])
    items = guest.answer(FIRST_READ)
    assert [item.record == LOST for item in items] == [False, True, False]
    for index in 0, 2:
        found = guest.data(FIRST_READ, index) if verb == FETCH else \
            os.pread(guest.frames.fileno(), PAGE, items[index].record * PAGE)
        assert found == page(items[index].hold)
    stopped.resume()
    assert guest.fetch(3) == page(3)


def test_a_frame_is_not_held_up_by_the_stuck_fill_that_read_ahead_to_it(half_dead):
    guest, stopped = half_dead
    guest.ask(FIRST_READ, FILL, [3, 1])
    guest.ask(FIRST_READ + 1, FILL, [1])
    record = guest.answer(FIRST_READ + 1)[0].record
    assert os.pread(guest.frames.fileno(), PAGE, record * PAGE) == page(1)
    assert not guest.is_answered(FIRST_READ)
    stopped.resume()
    record = guest.answer(FIRST_READ)[0].record
    assert os.pread(guest.frames.fileno(), PAGE, record * PAGE) == page(3)


def test_stuck_reads_give_up_a_request_if_they_may(half_dead):
    guest, stopped = half_dead
    for i in range(8):
        guest.ask(FIRST_READ + i, FETCH, [3 + i], mock.MAY_BE_PUT_OFF if i in (2, 5) else 0)
    assert guest.answer(FIRST_READ + 2)[0].record == 0
    guest.ask(FIRST_READ + 2, FETCH, [1])
    assert guest.answer(FIRST_READ + 2)[0].record and guest.data(FIRST_READ + 2) == page(1)
    stopped.resume()
    assert guest.answer(FIRST_READ)[0].record and guest.data(FIRST_READ) == page(3)


def test_refilled_frames_leave_again_without_a_write(lab):
    host = tcp_host(lab, tcp_blade(lab), local="64M", scan_cpu=100, policy="round-robin")
    guests = [Steady(host, f"g{seed}", {"share": "g"}, mib=12, seed=seed, common=100)
              for seed in (1, 2)]
    wait_saved(host, 12)
    writes = []
    for _ in range(2):
        host.set(local="1M")
        stat = host.wait_stat(lambda stat: stat["local_bytes"] <= MIB)
        writes.append(stat["remote_writes"])
        host.set(local="64M")
        all_do(guests, "verify")
    assert writes[0] > 10 * MIB // PAGE > 4 * (writes[1] - writes[0])
    all_finish(*guests)
    wait_empty(host)


def test_frames_of_an_absent_sharer_stay_and_are_not_written(lab):
    host = tcp_host(lab, tcp_blade(lab), local="1M")
    host.set(local="64M")
    absent = MockGuest(host, "absent")
    absent.ask(mock.SHARE_REQUEST, mock.SHARE, range(1, 513), mock.MAY_CREATE,
               [page(hold) for hold in range(1, 513)])
    absent.answer(mock.SHARE_REQUEST)
    struct.pack_into("Q", absent.channel, mock.SHARED_BYTES, 512 * PAGE)
    host.restart(kill=True)
    stat = host.wait_stat(lambda stat: "guest_absent" in stat["alarm_counts"])
    assert any("guest absent " in alarm for alarm in stat["alarms"])
    assert stat["remote_writes"] == 0 and stat["frames"] == 512
    absent.greet(mock.REJOIN)
    host.wait_stat(lambda stat: stat["frames"] <= 256 and not stat["alarms"])
    assert absent.fetch(1) == page(1)


def ask_for_connection(guest):
    """The connection, and the spare socket if there is one."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs:
        guest.note(mock.CONNECT, theirs.fileno())
        theirs.close()
        note, fds, _, _ = socket.recv_fds(ours, 64, 4)
    assert note == struct.pack("2I", mock.CONNECT, 0)
    sockets = [socket.socket(fileno=fd) for fd in fds]
    for each in sockets:
        each.settimeout(60)
    return sockets


def test_a_connection_through_a_note_names_its_sender_and_finds_the_next_host(host):
    guest = MockGuest(host)
    guest.store(1, page(1))
    connection, spare = ask_for_connection(guest)
    child = os.fork()
    if child == 0:
        try:
            guest.greet(mock.REJOIN, connection)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert guest.stat()["pid"] == child

    host.kill()
    assert spare.connect_ex(guest.address) != 0
    host.start()
    spare.connect(guest.address)
    guest.greet(mock.REJOIN, spare)
    assert guest.fetch(1) == page(1)
    wait_until(lambda: len(ask_for_connection(guest)) == 2)


def test_a_connection_through_a_note_gains_no_rights(host):
    guest = MockGuest(host)
    connection = ask_for_connection(guest)[0]
    connection.send(mock.greeting(mock.ADMIT, bytes(mock.TICKET_BYTES)))
    with pytest.raises(mock.Refused, match="ticket"):
        mock.read_welcome(connection)
    guest.greet(mock.REJOIN, mock.dial(str(host.socket)))
    assert len(ask_for_connection(guest)) == 1, "it may be in another network namespace"
