"""Random failures, shortages and commands, against guests that share pages and check every access.

The seed fixes the order of the faults. Where each one lands depends on the machine's timing.
"""

import argparse
import collections
import concurrent.futures
import contextlib
import random
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tools"))

import soak_faults as faults  # noqa: E402
from harness import BUILD, MIB, PLAIN_BUILD, Lab  # noqa: E402
from soak_system import System  # noqa: E402

VERIFY_EVERY = 100
FAULTS_FOR_EACH_SYSTEM = 500
MOST_SYSTEMS = 3
# The longest outlasts the host's patience with a silent blade.
DWELLS = [0.01, 0.05, 0.05, 0.1, 0.1, 0.3, 0.8]
STAGGERS = [0, 0, 0.005, 0.02, 0.05]

FAILURES = [faults.kill, faults.kill, faults.stall, faults.restart]
SHORTAGES = [faults.no_descriptors, faults.no_address_space]
OF_EXPORT = [faults.kill_export, faults.restart_export]
HOLDS = [faults.vmsplice, faults.direct_io]
# Two commands of one list would undo each other.
COMMANDS = [[faults.set_budget, faults.set_guest, faults.bring_home],
            [faults.shrink_blade, faults.drain, faults.stop_blade],
            [faults.forget, faults.hang_up]]
LONE = [faults.replace_guest, faults.fork, faults.change_blades, faults.wipe] * 3 + [faults.reboot]
KINDS = {kind.__name__ for kind in (
    *FAILURES, *SHORTAGES, *OF_EXPORT, *HOLDS, *LONE,
    *(kind for kinds in COMMANDS for kind in kinds),
    faults.partition, faults.cut, faults.full_tmpfs)}
# A daemon need not be able to start on a full tmpfs, nor an export without its host.
UNDO_ORDER = {"full_tmpfs": -1, "kill_export": 1, "restart_export": 1}


class Soak:
    def __init__(self, lab, seed, without=()):
        self.seed, self.dice, self.without = seed, random.Random(seed), set(without)
        self.counts = collections.Counter()
        self.system = System(lab)
        self.latest = collections.deque(maxlen=20)
        if not self.system.tmpfs:
            self.without.add("full_tmpfs")

    def pick(self, kinds, *arguments, chance=1.0):
        """A list of one fault or none."""
        kinds = [kind for kind in kinds if kind.__name__ not in self.without]
        is_due = kinds and self.dice.random() < chance
        return [self.dice.choice(kinds)(*arguments)] if is_due else []

    def choose_harms(self):
        """Each has a victim of its own. The host is mostly spared, or little would be paged."""
        system = self.system
        # A sanitizer cannot run without address space.
        of_daemon = FAILURES + (SHORTAGES if BUILD == PLAIN_BUILD else SHORTAGES[:1])
        menu = [(self.dice.choice(system.guests).process, [faults.stall, *SHORTAGES]),
                (system.export.process, [faults.stall, *OF_EXPORT]),
                (system.tmpfs, [faults.full_tmpfs]),
                *((blade, of_daemon) for blade in system.blades[:3]),
                *((relay, [faults.partition, faults.cut]) for relay in system.relays)]
        harms = self.pick(of_daemon, system.host, chance=0.4)
        for victim, kinds in self.dice.sample(menu, self.dice.randint(1, 4)):
            harms += self.pick(kinds, victim)
        return self.dice.sample(harms, len(harms))

    def choose_round(self):
        """Faults that need the system whole to begin and end, and those that happen in between."""
        arguments = self.system, self.dice
        if self.dice.random() < 0.12:
            return self.pick(LONE, *arguments), []
        outer = self.pick(HOLDS, *arguments, chance=0.3)
        for kinds in reversed(COMMANDS):
            outer += self.pick(kinds, *arguments, chance=0.4)
        return outer, self.choose_harms()

    def begin(self, fault):
        self.counts[fault.__name__] += 1
        victim = next(iter(fault.gi_frame.f_locals.values()))
        self.latest.append(f"{fault.__name__} {getattr(victim, 'label', '')}".strip())
        next(fault)

    def play(self, outer, harms):
        for fault in outer + harms:
            self.begin(fault)
            time.sleep(self.dice.choice(STAGGERS))
        time.sleep(self.dice.choice(DWELLS))
        harms.sort(key=lambda harm: (UNDO_ORDER.get(harm.__name__, 0), self.dice.random()))
        for fault in harms + outer[::-1]:
            next(fault, None)
        self.system.check_that_all_moves()
        self.latest.append("(all was well)")

    def run(self, wanted):
        verified_at = 0
        while (done := self.counts.total()) < wanted:
            if done - verified_at >= VERIFY_EVERY:
                verified_at, stat = done, self.system.verify()
                print(f"seed {self.seed}, {done} faults: {stat['remote_bytes'] // MIB} MiB remote, "
                      f"{stat['frames']} shared frames", flush=True)
            self.play(*self.choose_round())
        self.system.check_that_nothing_is_left()


def soak_one_system(seed, wanted, without):
    with Lab() as lab:
        soak = None
        try:
            soak = Soak(lab, seed, without)
            soak.run(wanted)
        except Exception:
            for title, text in lab.logs():
                print(f"--- {title}\n{text}", file=sys.stderr)
            if soak:
                print(f"--- seed {seed} failed after {soak.counts.total()} faults. The latest:",
                      ", ".join(soak.latest), file=sys.stderr)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    print(soak.system.describe(), file=sys.stderr)
            raise
    return soak.counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=500, help="in all")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--systems", type=int, help="soaked side by side, with consecutive seeds")
    parser.add_argument("--without", nargs="+", default=[], choices=sorted(KINDS), metavar="KIND",
                        help=f"faults to leave out: {', '.join(sorted(KINDS))}")
    arguments = parser.parse_args()
    systems = arguments.systems or max(1, min(arguments.faults // FAULTS_FOR_EACH_SYSTEM,
                                              MOST_SYSTEMS))
    print(f"repeat with: make soak FAULTS={arguments.faults} SEED={arguments.seed}", flush=True)
    began = time.monotonic()
    with concurrent.futures.ProcessPoolExecutor(systems) as pool:
        runs = [pool.submit(soak_one_system, arguments.seed + number,
                            -(-arguments.faults // systems), arguments.without)
                for number in range(systems)]
        counts = sum((run.result() for run in runs), collections.Counter())
    print(f"{counts.total()} faults in {time.monotonic() - began:.0f} s,",
          "no wrong byte, no hang, no leaked slot:",
          ", ".join(f"{count} {name}" for name, count in counts.most_common()))


if __name__ == "__main__":
    main()
