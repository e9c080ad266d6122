"""What the soak harms: four blades, a host, and guests and an export that check every access."""

import os
import subprocess
from pathlib import Path

from harness import BUILD, MIB
from harness.kernel import read_proc
from native import Steady, all_do, all_finish, wait_empty
from relay import Relay
from steady_export import SteadyExport

BLADE_CAPACITY = "96M"
LOCAL = "14M"
AMPLE = "128M"
TMPFS_BYTES = 512 * MIB


class HeldIo:
    """tests/io/held_io.c as a guest."""

    def __init__(self, host, file):
        self.process = host.guest([BUILD / "tests/io/held_io", file, 9, 256], name="io")
        self.answer("ready")

    def answer(self, command):
        self.process.expect(f"^done {command.split()[0]}$")

    def do(self, command):
        self.process.send(command)
        self.answer(command)


class System:
    """Three blades keep their pools in files, and may be killed. The fourth has the defaults."""

    def __init__(self, lab):
        lab.audit_guests()
        self.lab, self.key = lab, lab.key_file()
        self.tmpfs = self._mount_tmpfs()
        ram = self.tmpfs or lab.shm
        self.pools = [ram / f"pool{number}" for number in range(3)]
        network = dict(key_file=self.key, capacity=BLADE_CAPACITY)
        self.blades = [
            lab.blade(listen=lab.tcp_uri(), backing=self.pools[0], **network),
            lab.blade(listen=lab.tcp_uri(), state_dir=self.pools[1], **network),
            lab.blade(capacity=BLADE_CAPACITY, state_dir=self.pools[2]),
            lab.blade(capacity=BLADE_CAPACITY),
        ]
        self.relays = [Relay(lab, blade.uri) for blade in self.blades[:2]]
        self.uris = [end.uri for end in (*self.relays, *self.blades[2:])]
        self.spill = lab.path("spill")
        self.config = lab.path("host.conf")
        self.name_blades(self.uris)
        self.host = lab.host(local=LOCAL, config=self.config, key_file=self.key, copies=2,
                             spill=self.spill, blade_timeout="500ms", state_dir=ram / "state",
                             host_name="soaked", env={"MEMBLADE_BOOT_ID": "boot0"})
        self.born = 0
        self.start_guests()

    def _mount_tmpfs(self):
        """One of our own, which can be filled. None without the right to mount."""
        folder = self.lab.shm / "tmpfs"
        folder.mkdir()
        mount = ["mount", "-t", "tmpfs", "-o", f"size={TMPFS_BYTES},mode=755", "tmpfs", folder]
        if os.geteuid() != 0 or subprocess.run(mount, capture_output=True).returncode != 0:
            return None
        self.lab.cleanup.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
        return folder

    def name_blades(self, uris):
        draft = self.config.with_suffix(".new")
        draft.write_text("[host]\n" + "".join(f"blade = {uri}\n" for uri in uris))
        draft.replace(self.config)

    def wait_all_up(self):
        self.host.wait_stat(lambda stat: set(self.uris) == {
            blade["uri"] for blade in stat["blades"] if blade["state"] == "up"})

    def start_guests(self):
        self.wait_all_up()
        self.host.set(local=AMPLE)
        self.guests = [self.new_guest() for _ in range(3)]
        self.io = HeldIo(self.host, self.lab.dir / "direct")
        self.export = SteadyExport(self.host, seed=self.born, pause=0.05, share="soak")
        self.let_guests_share()

    def new_guest(self):
        self.born += 1
        return Steady(self.host, f"guest{self.born}", run={"share": "soak"}, mib=16, common=60,
                      seed=self.born, writes=2, threads=2, rate=300, busy=True)

    def let_guests_share(self):
        """Pages are shared only after they have been local for a while."""
        self.host.set(local=AMPLE)
        all_do(self.guests, "verify")
        self.host.wait_stat(lambda stat: stat["shared_saved_bytes"] >= 12 * MIB)
        self.host.set(local=LOCAL)

    def guest_processes(self):
        return [guest.process for guest in (*self.guests, self.io, self.export)]

    def describe(self):
        """For a failure: what the host says, and where each guest's threads are."""
        lines = [self.lab.memblade("stat", "--host", self.host.socket, status=None).stdout
                 if self.host.running else "The host is not running."]
        for process in self.guest_processes():
            places = [read_proc(process.pid, f"task/{task.name}/{name}").decode().strip()
                      for task in Path(f"/proc/{process.pid}/task").glob("*")
                      for name in ("comm", "wchan")]
            lines.append(f"{process.label}: {' '.join(places)}")
        return "\n".join(lines)

    def check_that_all_moves(self):
        self.wait_all_up()
        all_do(self.guests, "work 100")
        self.export.work(1)

    def verify(self):
        """Checks every byte, and returns the host's statistics."""
        self.io.process.send("verify")
        all_do(self.guests, "verify")
        self.io.answer("verify")
        self.export.verify()
        stat = self.host.stat()
        assert stat["lost_pages"] == stat["checksum_errors"] == 0
        if stat["frames"] < 1000:
            all_do(self.guests, "restore")
            self.let_guests_share()
        return stat

    def check_that_nothing_is_left(self):
        self.export.finish()
        all_finish(*self.guests)
        self.io.process.finish()
        for blade in self.blades:
            wait_empty(self.host, blade)
        # That alarm is meant to outlast the shortage by a minute.
        stat = self.host.wait_stat(lambda stat: not stat["pending_drops"] and all(
            "cannot keep its state" in alarm for alarm in stat["alarms"]))
        assert stat["spill_bytes"] == stat["checksum_errors"] == 0
        assert self.host.stop() == 0
        assert self.spill.stat().st_size <= 4096
