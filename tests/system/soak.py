"""Random kills, stalls and partitions against guests that share pages and check every access.

The seed fixes the order of the faults. Where each one lands depends on the machine's timing.
"""

import argparse
import collections
import random
import shutil
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from harness import MIB, Lab  # noqa: E402
from native import Steady, all_do, all_finish, wait_empty  # noqa: E402
from relay import Relay  # noqa: E402
from trouble import blade_in, wait_all_up  # noqa: E402

BLADE_CAPACITY = "96M"
LOCAL = "12M"
VERIFY_EVERY = 25


class Soak:
    """Each fault is a generator: it does harm, yields, and then undoes it."""

    def __init__(self, lab, seed):
        self.lab, self.random = lab, random.Random(seed)
        self.counts = collections.Counter()
        key = lab.key_file()
        self.pools = [lab.shm / f"pool{number}" for number in range(3)]
        self.blades = [
            lab.blade(listen=lab.tcp_uri(), key_file=key, capacity=BLADE_CAPACITY,
                      backing=self.pools[0]),
            lab.blade(listen=lab.tcp_uri(), key_file=key, capacity=BLADE_CAPACITY,
                      state_dir=self.pools[1]),
            lab.blade(capacity=BLADE_CAPACITY, state_dir=self.pools[2]),
        ]
        self.relays = [Relay(lab, blade.uri) for blade in self.blades[:2]]
        self.uris = [*(relay.uri for relay in self.relays), self.blades[2].uri]
        self.spill = lab.path("spill")
        self.host = lab.host(local=LOCAL, blade=self.uris, key_file=key, copies=2,
                             spill=self.spill, blade_timeout="1s")
        wait_all_up(self.host)
        self.born = 0
        self.host.set(local="128M")
        self.guests = [self.new_guest() for _ in range(3)]
        self.let_guests_share()

    def let_guests_share(self):
        """Pages are shared only after they have been local for a while."""
        self.host.set(local="128M")
        all_do(self.guests, "verify")
        self.host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 12 * MIB)
        self.host.set(local=LOCAL)

    def new_guest(self):
        self.born += 1
        return Steady(self.host, f"guest{self.born}", run={"share": "soak"}, mib=16, common=60,
                      seed=self.born, writes=2, threads=2, rate=300, busy=True)

    def kill(self, daemon):
        daemon.kill()
        yield
        daemon.start()

    def restart(self, daemon):
        assert daemon.stop() == 0
        yield
        daemon.start()

    def stall(self, process):
        process.pause()
        yield
        process.resume()

    def partition(self, relay):
        relay.partition()
        yield
        relay.heal()

    def cut(self, relay):
        relay.cut()
        yield

    def replace_guest(self, number):
        self.guests[number].process.kill()
        yield
        self.guests[number] = self.new_guest()

    def shrink(self, number):
        self.blades[number].set(capacity="8M")
        yield
        self.blades[number].set(capacity=BLADE_CAPACITY)

    def drain(self, number):
        drain = ["drain", "--host", self.host.socket, "--blade", self.uris[number]]
        self.lab.memblade(*drain, status=None)  # it may rightly refuse, if a blade seems down
        yield
        self.lab.memblade(*drain, "--undo")

    def wipe(self, number):
        """A blade dies for good, and an empty one takes its place once the mirrors are whole."""
        self.blades[number].kill()
        yield
        deadline = time.monotonic() + 10  # a page whose only copy it has will never be rebuilt
        stat = self.host.wait_stat(lambda stat: blade_in(stat, self.uris[number])["state"] == "down"
                                   and (not stat["missing_copies"] or time.monotonic() > deadline))
        if not stat["missing_copies"]:
            pool = self.pools[number]
            if pool.is_dir():
                shutil.rmtree(pool)
            else:
                pool.unlink()
        self.blades[number].start()

    def choose_faults(self):
        """Up to three that overlap, or one that needs everything else to be in order."""
        choose = self.random.choice
        if self.random.random() < 0.2:
            kind = choose([self.replace_guest, self.shrink, self.drain, self.wipe])
            return [kind(self.random.randrange(3))]
        daemon_faults = [self.kill, self.kill, self.stall, self.restart]
        menu = [(self.host, daemon_faults), (choose(self.guests).process, [self.stall]),
                *((blade, daemon_faults) for blade in self.blades),
                *((relay, [self.partition, self.cut]) for relay in self.relays)]
        victims = [menu.pop(0)] if self.random.random() < 0.3 else []
        victims += self.random.sample(menu, self.random.randint(1 - len(victims), 2))
        return [choose(kinds)(victim) for victim, kinds in victims]

    def round(self):
        faults = self.choose_faults()
        for fault in faults:
            self.counts[fault.__name__] += 1
            next(fault)
            time.sleep(self.random.choice([0, 0.01, 0.05, 0.05, 0.3, 0.3, 1.3]))
        self.random.shuffle(faults)
        for fault in faults:
            next(fault, None)
        wait_all_up(self.host)
        all_do(self.guests, "work 100")

    def run(self, wanted):
        verified_at = 0
        while (done := self.counts.total()) < wanted:
            if done - verified_at >= VERIFY_EVERY:
                verified_at = done
                self.verify()
            self.round()
        self.check_nothing_is_left()

    def verify(self):
        all_do(self.guests, "verify")
        stat = self.host.stat()
        print(f"{self.counts.total()} faults: {stat['remote_bytes'] // MIB} MiB remote, "
              f"{stat['frames']} shared frames", flush=True)
        if stat["frames"] < 1000:
            all_do(self.guests, "restore")
            self.let_guests_share()

    def check_nothing_is_left(self):
        all_finish(*self.guests)
        for blade in self.blades:
            wait_empty(self.host, blade)
        stat = self.host.wait_stat(lambda stat: not stat["pending_drops"] and not stat["alarms"])
        assert stat["spill_bytes"] == stat["checksum_errors"] == 0
        assert self.host.stop() == 0
        assert self.spill.stat().st_size <= 4096


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"seed {arguments.seed}; repeat with: make soak SEED={arguments.seed}", flush=True)
    with Lab() as lab:
        try:
            soak = Soak(lab, arguments.seed)
            soak.run(arguments.faults)
        except Exception:
            for title, text in lab.logs():
                print(f"--- {title}\n{text}", file=sys.stderr)
            raise
    print(f"{soak.counts.total()} faults, no wrong byte, no hang, no leaked slot:",
          ", ".join(f"{count} {name}" for name, count in soak.counts.most_common()))


if __name__ == "__main__":
    main()
