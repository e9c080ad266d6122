"""Speaks version 1 of the guest protocol, so that a test can choose every request to a host."""

import contextlib
import fcntl
import mmap
import os
import random
import socket
import struct
from typing import NamedTuple

from harness import PAGE, wait_until
from harness.util import DEADLINE

MAGIC = 0x6c626d00
ADMIT, JOIN, REJOIN, CLONE = range(4)
DOORBELL, USERFAULTFD, ARENA, CONNECT = range(4)
STORE, FETCH, FILL, OFFER, SHARE = range(5)
IDLE, ASKED, ANSWERED = range(3)
MAY_CREATE, UNCHANGED, INHERITED, PRIVATE, MAY_BE_PUT_OFF = (1 << bit for bit in range(5))
LOST = 0xffffffff
FIRST_READ, SHARE_REQUEST = 4, 12
TICKET_BYTES = 416

# Places in struct channel.
CHANNEL_BYTES = 38903808
FAULTS, LOCAL_BYTES, SHARED_BYTES, REQUESTS, REQUEST_BYTES = 88, 176, 184, 17832, 6160
CONDITION, DATA, DEAD_BLOCKS, DEAD_MARKS = 97912, 98304, 5341184, 5349376


class Refused(Exception):
    pass


class Item(NamedTuple):
    hold: int
    flags: int
    record: int


def page(seed):
    return random.Random(seed).randbytes(PAGE)


@contextlib.contextmanager
def as_uid(uid):
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)


def dial(address, uid=0):
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    connection.settimeout(DEADLINE)
    with as_uid(uid):
        connection.connect(address)
    return connection


def greeting(kind, ticket, identity=bytes(16), name=""):
    return struct.pack("4I16s416s128s128x", MAGIC, 1, kind, 0, identity, ticket, name.encode())


def read_welcome(connection):
    """The identity, the ticket and the open files."""
    welcome, fds, _, _ = socket.recv_fds(connection, 1024, 4)
    files = [open(fd, "rb", buffering=0) for fd in fds]
    refusal, identity, ticket = struct.unpack("8x256s8x16s416s", welcome)
    if refusal[0]:
        raise Refused(refusal.rstrip(b"\0").decode())
    return identity, ticket, files


def get_ticket(host, group="g", sharing=True):
    terms = struct.pack("24xI4x64s", sharing, group.encode()).ljust(TICKET_BYTES, b"\0")
    with dial(str(host.socket)) as connection:
        connection.send(greeting(ADMIT, terms))
        return read_welcome(connection)[1]


def abstract_address(ticket):
    return b"\0" + ticket[257:304].split(b"\0")[0]


class MockGuest:
    def __init__(self, host, name="mock", uid=0, ticket=None, **terms):
        self.host, self.name, self.uid = host, name, uid
        self.ticket = ticket or get_ticket(host, **terms)
        self.address = abstract_address(self.ticket)
        self.identity = bytes(16)
        self.memfd = open(os.memfd_create("channel", os.MFD_ALLOW_SEALING), "r+b", buffering=0)
        self.memfd.truncate(CHANNEL_BYTES)
        fcntl.fcntl(self.memfd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
        self.channel = mmap.mmap(self.memfd.fileno(), CHANNEL_BYTES)
        self.lease, _, self.frames = self.greet(JOIN)[:3]

    def greet(self, kind, connection=None):
        self.connection = connection or dial(self.address, self.uid)
        socket.send_fds(self.connection, [greeting(kind, self.ticket, self.identity, self.name)],
                        [self.memfd.fileno()])
        self.identity, _, files = read_welcome(self.connection)
        return files

    def ask_for_clone(self, connection=None):
        connection = connection or dial(self.address, self.uid)
        connection.send(greeting(CLONE, self.ticket, self.identity))
        return connection

    def exit(self):
        self.lease.close()
        self.connection.close()

    @property
    def file(self):
        return self.host.state_dir / f"guest-{struct.unpack_from('Q', self.identity)[0]:016x}"

    def note(self, kind, *fds):
        socket.send_fds(self.connection, [struct.pack("2I", kind, 0)], fds)

    def stat(self):
        return self.host.guest_stat(self.name)

    def ask(self, index, verb, holds, flags=0, pages=()):
        request = REQUESTS + index * REQUEST_BYTES
        struct.pack_into("2I", self.channel, request + 4, verb, len(holds))
        for i, hold in enumerate(holds):
            struct.pack_into("3I", self.channel, request + 16 + 12 * i, hold, flags, 0)
        start = DATA + index * 64 * PAGE
        self.channel[start:start + len(pages) * PAGE] = b"".join(pages)
        self.channel[request] = ASKED
        with contextlib.suppress(ConnectionError):  # the next host looks without being asked
            self.note(DOORBELL)

    def is_answered(self, index):
        return self.channel[REQUESTS + index * REQUEST_BYTES] == ANSWERED

    def answer(self, index):
        if not self.is_answered(index):
            wait_until(lambda: self.is_answered(index), f"an answer to request {index}")
        request = REQUESTS + index * REQUEST_BYTES
        count, = struct.unpack_from("I", self.channel, request + 8)
        return [Item(*struct.unpack_from("3I", self.channel, request + 16 + 12 * i))
                for i in range(count)]

    def data(self, index, item=0):
        start = DATA + (index * 64 + item) * PAGE
        return self.channel[start:start + PAGE]

    def store(self, hold, content, flags=0):
        self.ask(0, STORE, [hold], flags, [content])
        return self.answer(0)[0]

    def share(self, hold, content):
        self.ask(SHARE_REQUEST, SHARE, [hold], MAY_CREATE, [content])
        return self.answer(SHARE_REQUEST)[0].record

    def fetch(self, hold):
        self.ask(FIRST_READ, FETCH, [hold])
        assert self.answer(FIRST_READ)[0].record != LOST
        return self.data(FIRST_READ)
