"""The soak's faults. Each is a generator: it does harm, yields, and then undoes it."""

import contextlib
import errno
import os
import resource
import shutil
import signal
import time

from harness import PAGE, options
from harness.kernel import read_proc
from soak_system import BLADE_CAPACITY, LOCAL
from trouble import blade_in


# Failures of one process or link.

def kill(daemon):
    daemon.kill()
    yield
    daemon.start()


def restart(daemon):
    assert daemon.stop() == 0
    yield
    daemon.start()


def stall(process):
    process.pause()
    yield
    process.resume()


def partition(relay):
    relay.partition()
    yield
    relay.heal()


def cut(relay):
    relay.cut()
    yield


def kill_export(process):
    yield from kill(process)


def restart_export(process):
    yield from restart(process)


# Exhausted resources.

def limited(process, kind, limit):
    """A daemon may exit and say why, for its supervisor to start it again. A guest may not."""
    before, logged = resource.prlimit(process.pid, kind), len(process.stderr)
    resource.prlimit(process.pid, kind, (limit, before[1]))
    yield
    with contextlib.suppress(ProcessLookupError):
        resource.prlimit(process.pid, kind, before)
    if hasattr(process, "start") and not process.answers_or_has_ended():
        last_words = process.stderr[logged:]
        assert process.returncode > 0 and "memory" in last_words, \
            f"{process.label} ended with {process.returncode}: {last_words}"
        process.start()


def no_descriptors(process):
    yield from limited(process, resource.RLIMIT_NOFILE, 3)


def no_address_space(process):
    pages = int(read_proc(process.pid, "statm").split()[0])
    yield from limited(process, resource.RLIMIT_AS, pages * PAGE)


def full_tmpfs(folder):
    """Shrinking it first leaves little for the ballast to fill."""
    def resize(size):
        return os.spawnlp(os.P_WAIT, "mount", "mount", "-o", f"remount,size={size}", folder)

    room = os.statvfs(folder)
    with open(folder / "ballast", "wb", buffering=0) as ballast:
        resize((room.f_blocks - room.f_bfree + 1024) * PAGE)
        try:
            while ballast.write(bytes(16 * PAGE)):
                pass
        except OSError as error:
            assert error.errno == errno.ENOSPC
    yield
    assert resize(room.f_blocks * PAGE) == 0
    (folder / "ballast").unlink()


# Pages that the kernel holds.

def vmsplice(system, dice):
    system.io.do("hold")
    yield
    system.io.do("release")


def direct_io(system, dice):
    command = f"{dice.choice(['read', 'write'])} {dice.choice(['plain', 'aio', 'uring'])}"
    system.io.process.send(command)
    yield
    system.io.answer(command)


# An operator's commands. They begin and end while all is well, and span the failures.

def tell_host(system, *words, status=0):
    return system.lab.memblade(*words, "--host", system.host.socket, status=status)


def shrink_blade(system, dice):
    blade = dice.choice(system.blades)
    blade.set(capacity="8M")
    yield
    blade.set(capacity=BLADE_CAPACITY)


def set_budget(system, dice):
    system.host.set(local=dice.choice(["6M", "10M", "40M"]))
    yield
    system.host.set(local=LOCAL)


def set_guest(system, dice):
    guest = dice.choice(system.guests)
    guest.stat()
    system.host.set(guest=guest.name, **dice.choice([{"max": "2M"}, {"min": "4M"}, {"weight": 4}]))
    yield
    guest.stat()
    system.host.set(guest=guest.name, min=0, max="off", weight=1)


def bring_home(system, dice):
    """It may rightly refuse, if the guest does not fit."""
    guest = dice.choice(system.guests)
    system.host.set(local="40M")
    command = system.lab.spawn([system.host.memblade, "set", *options(
        host=system.host.socket, guest=guest.name, home=True)], "home")
    yield
    assert command.wait() in (0, 1), command.stderr
    guest.stat()
    system.host.set(guest=guest.name, max="off")
    system.host.set(local=LOCAL)


def drain(system, dice):
    """It may rightly fail, if the host dies or the other blades are down."""
    words = ["drain", "--blade", dice.choice(system.uris)]
    command = system.lab.spawn([system.host.memblade, *words, "--host", system.host.socket],
                               "drain")
    yield
    assert command.wait() in (0, 1), command.stderr
    tell_host(system, *words, "--undo")


def forget(system, dice):
    """Without --force it must refuse, since the guests are running."""
    blade = dice.choice(system.blades)
    refusal = system.lab.memblade("set", *options(
        blade=blade.uri, key_file=system.key, forget=system.host.stat()["host_id"]), status=None)
    assert refusal.returncode != 0, "a blade forgot a host whose guests are running"
    yield


def hang_up(system, dice):
    system.host.signal(signal.SIGHUP)
    yield


def stop_blade(system, dice):
    """The one with default options, whose pool is only in its own memory."""
    yield from restart(system.blades[3])


# These need everything else to be in order.

def replace_guest(system, dice):
    number = dice.randrange(len(system.guests))
    system.guests[number].process.kill()
    yield
    system.guests[number] = system.new_guest()


def fork(system, dice):
    guest = dice.choice(system.guests)
    guest.process.send(f"fork {dice.randrange(3500)} 500")
    yield
    guest.answer("fork")


def change_blades(system, dice):
    """The host is told to do without one of its blades, and must still reach the pages there."""
    def apply(uris):
        system.name_blades(uris)
        if dice.random() < 0.5:
            system.host.signal(signal.SIGHUP)
        else:
            system.host.restart(kill=dice.random() < 0.5)

    apply(dice.sample(system.uris, len(system.uris) - 1))
    yield
    for guest in system.guests:
        guest.do("work", 200)
    apply(system.uris)


def wipe(system, dice):
    """A blade dies for good, and an empty one takes its place once the mirrors are whole."""
    number = dice.randrange(len(system.pools))
    system.blades[number].kill()
    yield
    deadline = time.monotonic() + 5  # a page whose only copy it has will never be rebuilt
    stat = system.host.wait_stat(
        lambda stat: blade_in(stat, system.uris[number])["state"] == "down"
        and (not stat["missing_copies"] or time.monotonic() > deadline))
    if not stat["missing_copies"]:
        pool = system.pools[number]
        if pool.is_dir():
            shutil.rmtree(pool)
        else:
            pool.unlink()
    system.blades[number].start()


def reboot(system, dice):
    """The host's machine. Its next life must free the pages of this one, or they count as leaks."""
    system.export.stop_checking()
    for process in system.host, *system.guest_processes():
        process.kill()
    shutil.rmtree(system.host.state_dir)
    yield
    system.host.env["MEMBLADE_BOOT_ID"] = f"boot{dice.getrandbits(64)}"
    system.host.start()
    system.start_guests()
