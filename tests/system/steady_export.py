"""An export whose clients keep writing, trimming and reading it, and check every byte."""

import errno
import random
import threading
import time

import nbd

from harness import MIB, PAGE, wait_until
from harness.export import Export


def connect(export, **settings):
    """Settings are libnbd's: strict_mode=0 calls set_strict_mode(0)."""
    handle = nbd.NBD()
    for name, value in settings.items():
        getattr(handle, f"set_{name}")(value)
    handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
    handle.connect_unix(str(export.socket))
    return handle


class Checker(threading.Thread):
    """Owns a part of the device. If the export dies, it connects to the next."""

    def __init__(self, export, start, length, seed, pause):
        super().__init__(daemon=True)
        self.export, self.start_offset, self.pause = export, start, pause
        self.model, self.random = bytearray(length), random.Random(seed)
        self.handle = self.failure = None
        self.operations = 0
        self.wants_verify = self.is_stopping = False
        self.start()

    def attempt(self, call):
        """The call's result; or False if the connection broke, or the blades were full."""
        try:
            self.handle = self.handle or connect(self.export,
                                                 request_structured_replies=self.operations % 2)
            return call(self.handle)
        except nbd.Error as error:
            if self.handle and self.handle.aio_is_ready():
                assert error.errnum == errno.ENOSPC, error
            else:
                self.handle = None
                time.sleep(0.02)
            return False

    def read(self, offset, length):
        while not self.is_stopping:
            if data := self.attempt(lambda nbd: nbd.pread(length, self.start_offset + offset)):
                return data
        raise ConnectionAbortedError("told to stop")

    def check(self, offset, length):
        assert self.read(offset, length) == self.model[offset:offset + length], \
            f"wrong bytes among {length} at {self.start_offset + offset}"

    def change(self, offset, data, call):
        if self.attempt(call) is not False:
            self.model[offset:offset + len(data)] = data
            return
        found = self.read(offset, len(data))  # each block is wholly old or wholly new
        for block in range(offset - offset % PAGE, offset + len(data), PAGE):
            low, high = max(block, offset), min(block + PAGE, offset + len(data))
            part = slice(low - offset, high - offset)
            assert found[part] in (data[part], self.model[low:high]), f"a torn block at {block}"
        self.model[offset:offset + len(data)] = found

    def step(self):
        unit = self.random.choice([PAGE, PAGE, 1])
        length = unit * self.random.randint(1, self.random.choice([1, 8, 80]) * PAGE // unit)
        offset = self.random.randrange(0, len(self.model) - length + 1, unit)
        at, dice = self.start_offset + offset, self.random.random()
        if dice < 0.45:
            data = self.random.randbytes(length)
            self.change(offset, data, lambda nbd: nbd.pwrite(data, at))
        elif dice < 0.5:
            self.change(offset, bytes(length), lambda nbd: nbd.trim(length, at))
        else:
            self.check(offset, length)

    def run(self):
        try:
            while not self.is_stopping:
                if self.wants_verify:
                    for offset in range(0, len(self.model), MIB):
                        self.check(offset, min(MIB, len(self.model) - offset))
                    self.wants_verify = False
                self.step()
                self.operations += 1
                time.sleep(self.pause)
        except Exception as failure:
            self.failure = None if isinstance(failure, ConnectionAbortedError) else failure


class SteadyExport:
    """`process` is the export: it may be paused, or killed or stopped and then started again."""

    def __init__(self, host, name="export", mib=8, seed=1, pause=0.005, **options):
        self.process = Export(host, mib * MIB, name, **options)
        half = mib * MIB // 2
        self.checkers = [Checker(self.process, i * half, half, 2 * seed + i, pause) for i in (0, 1)]
        host.lab.cleanup.callback(self.stop_checking)

    def wait(self, condition, what):
        def met():
            for checker in self.checkers:
                if checker.failure:
                    raise checker.failure
            return all(map(condition, self.checkers))

        wait_until(met, f"the export's clients to {what}")

    def work(self, operations):
        """Returns once each client has done this many more."""
        goals = {checker: checker.operations + operations for checker in self.checkers}
        self.wait(lambda checker: checker.operations >= goals[checker], "go on")

    def verify(self):
        for checker in self.checkers:
            checker.wants_verify = True
        self.wait(lambda checker: not checker.wants_verify, "read all of it")

    def stop_checking(self):
        for checker in self.checkers:
            checker.is_stopping = True

    def finish(self):
        """Verifies it, and leaves nothing of it on the host."""
        self.verify()
        self.stop_checking()
        self.wait(lambda checker: not checker.is_alive(), "stop")
        handle = connect(self.process)
        handle.trim(handle.get_size(), 0)
        assert self.process.stop() == 0
