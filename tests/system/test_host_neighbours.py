"""One guest, or one user, must not hold up the host or take what the others need."""

import contextlib
import json
import os
import socket
import struct
from pathlib import Path

import pytest

import mock_guest as mock
from harness import MIB, PAGE, wait_until
from mock_guest import MockGuest, page
from native import NOBODY, Steady, wait_empty

LINGER_SECONDS = 3600


@pytest.fixture
def lingering():
    """Makes loopback sockets whose last close waits for an hour, since their peer reads nothing."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)

        def make():
            client = socket.socket()
            client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
            client.connect(server.getsockname())
            client.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while True:
                    client.send(bytes(4096))
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                              struct.pack("2i", 1, LINGER_SECONDS))
            return client.detach()

        yield make


def sockets(host):
    count = 0
    for fd in Path(f"/proc/{host.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            count += fd.is_socket()
    return count


def send_first(guest, fds):
    socket.send_fds(mock.dial(guest.address, NOBODY), [b"hello"], fds)


def send_queued(guest, fds):
    connection = mock.dial(guest.address, NOBODY)
    connection.send(b"hello")
    socket.send_fds(connection, [b"again"], fds)


def send_as_channel(guest, fds):
    socket.send_fds(mock.dial(guest.address), [mock.greeting(mock.JOIN, guest.ticket)], fds)


def send_note(kind):
    return lambda guest, fds: guest.note(kind, *fds)


def test_no_descriptor_that_a_peer_sends_blocks_the_host(lab, blade, lingering):
    host = lab.host(blade=blade.uri)
    neighbour = MockGuest(host, "neighbour")
    neighbour.store(1, page(1))
    before = sockets(host)
    for send in (send_first, send_queued, send_as_channel, send_note(mock.DOORBELL),
                 send_note(mock.USERFAULTFD), send_note(mock.CONNECT)):
        for count in 1, 12:
            guest = MockGuest(host, ticket=neighbour.ticket)
            fds = [lingering() for _ in range(count)]
            host.pause()  # so that the last reference is the host's
            send(guest, fds)
            for fd in fds:
                os.close(fd)
            guest.exit()
            host.resume()
            host.wait_stat(lambda stat: len(stat["guests"]) == 1)
            assert neighbour.fetch(1) == page(1)
    wait_until(lambda: sockets(host) <= before, "the host to close them all")
    assert host.stop() == 0


def test_one_users_silent_connections_keep_nobody_else_out(host):
    guest = MockGuest(host)
    slow = mock.dial(guest.address)
    silent = [mock.dial(guest.address, NOBODY) for _ in range(300)]
    assert silent[0].recv(1) == b""
    guest.greet(mock.REJOIN, slow)


def ask_for_stat(host):
    connection = mock.dial(str(host.socket))
    connection.send(b'{"protocol": 1, "op": "stat"}')
    return connection


def read_stat(connection):
    with open(socket.recv_fds(connection, 64, 1)[1][0]) as answer:
        answer.seek(0)
        return json.load(answer)


def test_a_large_guest_forks_unmaps_and_exits_while_others_are_served(lab, blade):
    holds = 1 << 20
    host = lab.host(blade=blade.uri)
    large, anchor = MockGuest(host, "large"), MockGuest(host, "anchor")
    record = large.store(1, page(1)).record
    host.kill()
    with open(large.file, "r+b") as file:
        file.seek(PAGE + 4)
        file.write(struct.pack("I", record) * (holds - 1))
    host.start()
    large.greet(mock.REJOIN)
    anchor.greet(mock.REJOIN)

    def stat_just_after(act):
        host.pause()
        result, question = act(), ask_for_stat(host)
        host.resume()
        return result, read_stat(question)

    def holds_of(stat):
        return sorted(guest["holds"] for guest in stat["guests"] if guest["name"] == "large")

    clone, stat = stat_just_after(lambda: large.ask_for_clone(mock.dial(str(host.socket))))
    assert 0 < holds_of(stat)[0] < holds - 1
    child_files = mock.read_welcome(clone)[2]
    assert holds_of(host.stat()) == [holds - 1] * 2

    def unmap_all():
        large.channel[mock.DEAD_MARKS:mock.DEAD_MARKS + holds // 8] = b"\xff" * (holds // 8)
        large.channel[mock.DEAD_BLOCKS:mock.DEAD_BLOCKS + 32] = b"\xff" * 32
        large.note(mock.DOORBELL)

    assert 0 < holds_of(stat_just_after(unmap_all)[1])[0] < holds - 1
    host.wait_stat(lambda stat: holds_of(stat) == [0, holds - 1])

    _, stat = stat_just_after(child_files[0].close)
    assert holds_of(stat) == [0] and stat["records"] == 1
    large.exit()
    anchor.exit()
    assert host.stop() == 0
    blade.wait_stat(lambda stat: stat["logical_bytes"] == 0)


def test_a_false_claim_of_memory_does_not_squeeze_the_others(lab):
    host = lab.host(local="2G")
    honest = Steady(host, "honest", mib=16)
    boaster = MockGuest(host, "boaster")
    struct.pack_into("Q", boaster.channel, mock.LOCAL_BYTES, 1 << 40)
    stat = host.wait_stat(lambda stat: "guest_misreports" in stat["alarm_counts"])
    assert stat["alarm_counts"] == {"guest_misreports": 1} and "boaster" in stat["alarms"][0]
    status = Path("/proc/self/status").read_text()
    assert boaster.stat()["local_bytes"] <= 2048 * int(status.split("RssAnon:")[1].split()[0])

    def honest_fits():
        honest.do("verify")
        return honest.stat()["local_bytes"] >= 16 * MIB

    wait_until(honest_fits, "the honest guest to get its memory back")
    honest.finish()


def join_until_refused(host, ticket, uid):
    guests = []
    with pytest.raises(mock.Refused) as refusal:
        for _ in range(100):
            guests.append(MockGuest(host, uid=uid, ticket=ticket))
    return guests, str(refusal.value)


def test_one_user_cannot_take_all_of_the_hosts_descriptors(lab):
    host = lab.host(prefix=["prlimit", "--nofile=160"])
    ticket = mock.get_ticket(host)
    theirs, refusal = join_until_refused(host, ticket, NOBODY)
    assert f"user {NOBODY} has {len(theirs)} guests" in refusal
    with pytest.raises(mock.Refused, match="for one user"):
        mock.read_welcome(theirs[0].ask_for_clone())
    ours, refusal = join_until_refused(host, ticket, 0)
    assert ours and "ulimit -n" in refusal
    assert host.stat()["alarm_counts"] == {"host_at_limit": 1}

    for guest in theirs + ours:
        guest.note(mock.USERFAULTFD, guest.memfd.fileno())
        assert guest.store(1, page(1)).record
    host.restart(kill=True)
    for guest in theirs + ours:
        guest.greet(mock.REJOIN)
        guest.note(mock.USERFAULTFD, guest.memfd.fileno())
        assert guest.fetch(1) == page(1)
    for guest in theirs + ours:
        guest.exit()
    wait_empty(host)
    MockGuest(host, uid=NOBODY, ticket=ticket)
