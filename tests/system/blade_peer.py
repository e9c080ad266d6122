"""A blade's client in the clear, written from docs/protocol.md, that can also misbehave."""

import ctypes
import socket
import struct

from harness import PAGE

HELLO, REFUSAL, WELCOME, PUT, GET, DROP, RESULTS = range(1, 8)
WRITER, READER = 1, 2
OK, FULL, ABSENT, DAMAGED = range(4)
HEADER = struct.Struct("<HHIQ")

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
_xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t]
_xxh3.restype = ctypes.c_uint64


def message(kind, body=b"", count=0):
    return HEADER.pack(kind, count, len(body), 0) + body


def hello(role=WRITER, host=1, session=0, version=1, name=b"peer"):
    return message(HELLO, struct.pack("<8sII5Q64s", b"memblade", version, role, host, session,
                                      0, 0, 1, name))


def batch(kind, pages, group=1):
    """`pages` maps keys to contents."""
    items = b"".join(struct.pack("<QQ", key, _xxh3(page, PAGE)) for key, page in pages.items())
    data = b"".join(pages.values()) if kind == PUT else b""
    return message(kind, struct.pack("<QQ", group, 1) + items + data, len(pages))


class Connection:
    def __init__(self, lab, uri):
        is_local = uri.startswith("shm:")
        self.socket = socket.socket(socket.AF_UNIX if is_local else socket.AF_INET)
        lab.cleanup.callback(self.socket.close)
        self.socket.settimeout(90)
        self.socket.connect(uri[4:] if is_local else ("127.0.0.1", int(uri.rsplit(":")[-1])))

    def send(self, data):
        self.socket.sendall(data)

    def _read(self, length):
        data = b""
        while len(data) < length:
            more = self.socket.recv(length - len(data))
            assert more, "the blade hung up"
            data += more
        return data

    def receive(self, wanted):
        """The body of the next reply, which must be of this type. Notices are passed over."""
        while True:
            kind, _, length, _ = HEADER.unpack(self._read(HEADER.size))
            body = self._read(length)
            if kind <= RESULTS:
                assert kind == wanted, body[:200]
                return body


class Peer:
    def __init__(self, lab, uri, host=1, name=b"peer"):
        self.writer = Connection(lab, uri)
        self.writer.send(hello(WRITER, host, name=name))
        self.incarnation, session = struct.unpack_from("<QQ", self.writer.receive(WELCOME))
        self.reader = Connection(lab, uri)
        self.reader.send(hello(READER, host, session))
        self.reader.receive(WELCOME)

    def close(self):
        self.writer.socket.close()
        self.reader.socket.close()

    def ask(self, kind, pages, group=1):
        """The set of result codes. What a get returns is compared with `pages`."""
        lane = self.reader if kind == GET else self.writer
        codes = set()
        for first in range(0, len(pages), 64):
            part = dict(list(pages.items())[first:first + 64])
            lane.send(batch(kind, part, group))
            body = lane.receive(RESULTS)
            end = 40 + 16 * len(part)
            results = [code for code, _ in struct.iter_unpack("<QQ", body[40:end])]
            found = [page for page, code in zip(part.values(), results) if code == OK]
            assert body[end:] == (b"".join(found) if kind == GET else b"")
            codes.update(results)
        return codes
