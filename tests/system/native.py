"""Driving the guests in tests/programs, and reading what the kernel says about their memory."""

import json
import re
import shutil
from pathlib import Path

from harness import AGENT, BUILD, MEMBLADE, MIB, memory, options, program, wait_until

READY = r'^\{"done": "ready".*$'
NOBODY = 65534
UNSUPPORTED = 77


class Steady:
    """tests/programs/steady.c as a guest. `run` holds the options of `memblade run`."""

    def __init__(self, host, name, run=None, env=None, wait=True, **settings):
        self.host, self.name = host, name
        self.process = host.guest(steady(**settings), env, name=name, **(run or {}))
        if wait:
            self.answer("ready")

    @property
    def pid(self):
        return self.process.pid

    def answer(self, command):
        return json.loads(self.process.expect(rf'^\{{"done": "{command}".*$').group())

    def do(self, *words):
        self.process.send(" ".join(map(str, words)))
        return self.answer(words[0])

    def stat(self):
        return self.host.guest_stat(self.name)

    def wait_stat(self, condition):
        """The first of this guest's figures that meet `condition`."""
        def own(stat):
            return [guest for guest in stat["guests"]
                    if guest["name"] == self.name and condition(guest)]

        return own(self.host.wait_stat(own))[0]

    def finish(self):
        """The guest verifies all its memory, and exits."""
        self.process.finish()


def steady(**settings):
    return [program("steady"), *options(**settings)]


def all_do(guests, command):
    """At the same time."""
    for guest in guests:
        guest.process.send(command)
    return [guest.answer(command.split()[0]) for guest in guests]


def all_finish(*guests):
    for guest in guests:
        guest.process.close_stdin()
    for guest in guests:
        guest.finish()


def anonymous(*pids):
    """Private memory by the kernel's count, the agent's own included."""
    return sum(memory(pid)["Pss_Anon"] for pid in pids)


def mappings(pid):
    return Path(f"/proc/{pid}/maps").read_text().splitlines()


def frame_memory(*pids):
    """The kernel's count of the shared frames that these processes map."""
    total = 0
    for pid in pids:
        smaps = Path(f"/proc/{pid}/smaps").read_text()
        for kib in re.findall(r"memfd:.*frames.*\n(?:.*\n)*?Pss: +(\d+)", smaps):
            total += int(kib) * 1024
    return total


def resident(*pids):
    return anonymous(*pids) + frame_memory(*pids)


def wait_saved(host, mib):
    """Waits until sharing saves nearly `mib`."""
    return host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 0.97 * mib * MIB)


def wait_empty(host, blade=None):
    """Waits until nothing is left of any guest."""
    figures = ("guests", "managed_bytes", "local_bytes", "remote_bytes", "shared_bytes",
               "shared_saved_bytes", "frames", "records", "deposits")
    host.wait_stat(lambda stat: not any(stat[figure] for figure in figures))
    if blade:
        blade.wait_stat(lambda stat: stat["logical_bytes"] == 0)


def wait_for_daemon(guest):
    """The pid of whichever process says that it is ready, although the first may have gone."""
    return int(wait_until(lambda: re.search(r'"ready", "pid": (\d+)\D', guest.stdout)).group(1))


def faults(*points):
    return {"MEMBLADE_FAULTS": ",".join((*points, "audit:3"))}


def as_user(uid, groups=()):
    membership = f"--groups={','.join(map(str, groups))}" if groups else "--clear-groups"
    return ["setpriv", f"--reuid={uid}", f"--regid={uid}", membership]


def public_copy(lab, *programs):
    """A folder with memblade and these test programs, for users who cannot read the build tree."""
    folder = lab.path("bin")
    folder.mkdir()
    folder.chmod(0o755)
    for source in (MEMBLADE, BUILD / "memblade-tool", AGENT, *map(program, programs)):
        Path(shutil.copy(source, folder)).chmod(0o755)
    return folder
