"""A TCP relay on loopback that can act as a bad network."""

import contextlib
import socket
import threading

from harness import free_port


class Relay:
    """`uri` leads to the blade at `target`. Bytes that a partition holds up arrive after it."""

    def __init__(self, lab, target):
        self._target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self._connected = threading.Event()
        self._connected.set()
        self._sockets = set()
        self.uri = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        lab.cleanup.callback(self._close)
        threading.Thread(target=self._accept, daemon=True).start()

    def partition(self):
        self._connected.clear()

    def heal(self):
        self._connected.set()

    def cut(self):
        """Ends every connection."""
        for end in list(self._sockets):
            _shut(end)

    def _close(self):
        _shut(self._listener)
        self.cut()
        self.heal()

    def _accept(self):
        with self._listener, contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[near], daemon=True).start()

    def _serve(self, near):
        with near, contextlib.suppress(OSError), socket.create_connection(self._target) as far:
            self._sockets |= {near, far}
            back = threading.Thread(target=self._pump, args=[far, near], daemon=True)
            back.start()
            self._pump(near, far)
            back.join()
            self._sockets -= {near, far}

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                self._connected.wait()
                sink.sendall(data)
        self._connected.wait()
        _shut(sink)


def _shut(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
