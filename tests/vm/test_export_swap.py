"""Real kernels swap to an export: an emulated host's, and a VM's. This machine's never does."""

import json
import os
import re
import shutil
import subprocess

import pytest

from harness import MIB, PLAIN_BUILD, ROOT, program, wait_until
from harness.export import Export
from harness.vm import Disk, EmulatedHost, Image, Vm
from harness.vm.debian import Debian
from harness.vm.disk import read_only_drive
from harness.vm.kernels import Kernel

SLOW = 900  # seconds for one step, two emulations deep
CGROUPS = "/sys/fs/cgroup"
SHARED_RAM = ["-object", "memory-backend-memfd,id=ram,size=256M,share=on",
              "-machine", "memory-backend=ram"]


def in_cgroup(name):
    return ["sh", "-c", f'echo $$ >{CGROUPS}/{name}/cgroup.procs && exec "$@"', "sh"]


def unit_commands(key):
    """What memblade-swap.service runs, for a machine with no systemd and its modules loaded."""
    unit = (ROOT / "packaging/system/memblade-swap.service.in").read_text()
    commands = re.findall(rf"^{key}=/sbin/(?!modprobe)(.*)$", unit, re.MULTILINE)
    return "DEVICE=/dev/nbd15; " + " && ".join(f"/bin/{command}" for command in commands)


class Static:
    """steady-static, which checks its memory all the time, and all of it on request."""

    def __init__(self, machine, name, mib, prefix=()):
        self.machine, self.name, self.answers = machine, name, 0
        machine.shell(f"mkfifo /tmp/{name}")
        machine.background([*prefix, "sh", "-c", f"exec steady-static --mib {mib} --busy "
                            f"--rate 200 --writes 20 0<>/tmp/{name} >/tmp/{name}.out"], name)
        self.wait()

    def wait(self):
        def answered():
            assert f"{self.name} ended" not in self.machine.console, self.machine.console[-3000:]
            lines = self.machine.shell(f"grep -c done /tmp/{self.name}.out", None, SLOW)
            return lines == str(self.answers)

        self.answers += 1
        wait_until(answered, f"{self.name} to answer", SLOW)

    def begin_verify(self):
        self.machine.shell(f"echo verify >/tmp/{self.name}", timeout=SLOW)

    def finish(self):
        self.machine.shell(f"echo quit >/tmp/{self.name}", timeout=SLOW)
        wait_until(lambda: f"{self.name} ended" in self.machine.console, timeout=SLOW)
        assert f"{self.name} ended with 0" in self.machine.console


def with_libraries(path):
    """Files for a Debian machine that lacks this program, and the netlink library that it needs."""
    listing = subprocess.run(["ldd", path], capture_output=True, text=True).stdout
    libraries = re.findall(r"/\S*/libnl\S+", listing)
    return {path: path} | {os.path.realpath(os.path.dirname(library)) + "/" +
                           os.path.basename(library): library for library in libraries}


def swapped_in(machine):
    return int(machine.shell("grep pswpin /proc/vmstat", timeout=SLOW).split()[1]) * 4096


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_the_host_swaps_through_a_restart_and_the_loss_of_a_mirror(lab, image):
    disk, key = Disk(lab, mib=96), lab.key_file()
    blades = [lab.blade(listen=lab.tcp_uri(), key_file=key) for _ in range(2)]
    machine = EmulatedHost(
        lab, image, mib=768, drives=[disk.drive()], files={"/key": key},
        modules=["nbd", "virtio_net"], arguments=["-nic", "user,model=virtio-net-pci"],
        programs=[program("steady-static"), "nbd-client", "mkswap", "swapon", "swapoff",
                  "blkdiscard"])
    machine.wait_boot()
    machine.shell("ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up && "
                  f"chmod 600 /key && mount -t cgroup2 none {CGROUPS} && cd {CGROUPS} && "
                  "echo +memory >cgroup.subtree_control && mkdir vm static && "
                  "echo 128M >vm/memory.max && echo 24M >static/memory.max && "
                  "mkdir -p /run/memblade-export")
    # QEMU's user network shows this machine's loopback as 10.0.2.2.
    host_options = ["--key-file=/key", "--copies=2", "--local=16M",
                    *(f"--blade={blade.uri.replace('127.0.0.1', '10.0.2.2')}" for blade in blades)]
    machine.start_host(*host_options)
    machine.background(["memblade", "export", "--host=/tmp/host.sock", "--name=swap", "--size=1G",
                        "--listen=/run/memblade-export/swap.sock"], "export")
    wait_until(lambda: "export: ready" in machine.console, "the export to start", SLOW)
    assert "warning" not in machine.console
    for name in "memblade-tool", "memblade-export":
        flags = machine.shell(f"cut -d' ' -f9 /proc/$(pidof {name})/stat")
        assert int(flags) & 0x80000, f"{name} lacks PF_MEMALLOC_NOIO"
    machine.shell(unit_commands("ExecStart"))

    guest = machine.kvm_guest(drives=[read_only_drive("/dev/vda", "cache=none,aio=native")],
                              arguments=SHARED_RAM, prefix=in_cgroup("vm"))
    guest.wait_boot(SLOW)
    guest.load("vda", SLOW)
    static = Static(machine, "static", 64, in_cgroup("static"))

    def check_through(fault, *programs):
        before = swapped_in(machine)
        guest.begin("md5sum /data/vda")
        for one in programs:
            one.begin_verify()
        wait_until(lambda: swapped_in(machine) > before + 4 * MIB, "pages to come back", SLOW)
        fault()
        assert guest.result(timeout=SLOW).split()[0] == disk.checksum
        for one in programs:
            one.wait()
        assert swapped_in(machine) > before + 64 * MIB

    def restart_host():
        machine.shell("kill -9 $(pidof memblade-tool); sleep 2")
        machine.start_host(*host_options)

    check_through(restart_host, static)
    assert "the host is back" in machine.console

    # Now the whole machine is short too: this one has no limit, and is larger than what is free.
    available = int(machine.shell("grep MemAvailable /proc/meminfo").split()[1]) // 1024
    hog = Static(machine, "hog", available + 96)
    wait_until(lambda: not machine.stat()["missing_copies"], "the mirrors to be whole", SLOW)
    check_through(blades[0].kill, static, hog)

    print(f"{swapped_in(machine) // MIB} MiB swapped in")
    for one in hog, static:
        one.finish()
    guest.quit()
    assert not re.search("I/O error|-error on swap|oom-kill", machine.shell("dmesg"))
    machine.shell(unit_commands("ExecStop"), timeout=SLOW)
    blades[1].wait_stat(lambda stat: stat["logical_bytes"] == 0)


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_a_vm_swaps_to_its_disk_while_the_export_and_host_are_killed(lab, blade, disk):
    host = lab.host(blade=blade.uri)
    export = Export(host, "512M")
    drive = ("if=virtio,discard=unmap,driver=nbd,server.type=unix,"
             f"server.path={export.socket},reconnect-delay=600")
    vm = Vm(lab, Image(lab), mib=128, drives=[disk.drive(), drive])
    vm.wait_boot()
    vm.shell("mkswap /dev/vdb && swapon -d /dev/vdb && mount -o remount,size=256M /data")
    vm.load("vda", SLOW)
    assert export.stat()["remote_bytes"] >= 48 * MIB
    for victim in export, host:
        reads = export.stat()["remote_reads"]
        vm.begin("md5sum /data/vda")
        wait_until(lambda: export.stat()["remote_reads"] > reads + 1000, "pages to come back", SLOW)
        victim.kill()
        victim.start()
        assert vm.result(timeout=SLOW).split()[0] == disk.checksum
    assert "I/O error" not in vm.shell("dmesg")
    vm.shell("rm /data/vda && swapoff /dev/vdb && swapon -d /dev/vdb", timeout=SLOW)
    assert export.stat()["remote_bytes"] < MIB


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_units_swap_a_limited_service_and_leave_nothing(lab):
    root, archive = lab.path("root"), lab.path("root.tar")
    lab.execute(["meson", "install", "--no-rebuild", "-C", PLAIN_BUILD, "--destdir", root])
    lab.execute(["tar", "-C", root, "-cf", archive, "usr"])
    (nbd_module,) = Kernel().modules(["nbd"]).values()
    machine = Debian(lab, {"/root.tar": archive, "/steady": program("steady-static"),
                           "/nbd.ko": nbd_module, "/usr/sbin/modprobe": b"#!/bin/sh\n",
                           "/usr/local/busybox": shutil.which("busybox"),
                           **with_libraries("/usr/sbin/nbd-client")})
    machine.wait_boot()
    machine.shell("tar -C / -xf /root.tar && /usr/local/busybox insmod /nbd.ko && "
                  "systemd-sysusers && systemd-tmpfiles --create --prefix=/dev/shm && "
                  "echo SIZE=256M >/usr/local/etc/memblade/export-swap.conf && "
                  "systemctl daemon-reload && systemctl start memblade-swap || "
                  "! journalctl -n 50", timeout=SLOW)
    assert "not safe" not in machine.shell("journalctl -u memblade-export@swap")
    machine.begin("systemd-run --wait --pipe -p MemoryHigh=24M sh -c "
                  "'(sleep 15; systemctl restart memblade-host) | /steady --mib 64 --busy'")
    machine.result(timeout=SLOW)
    assert "the host is back" in machine.shell("journalctl -u memblade-export@swap")
    (guest,) = json.loads(machine.shell("memblade stat --json"))["guests"]
    assert guest["name"] == "swap" and guest["remote_reads"] * 4096 >= 32 * MIB
    machine.shell("systemctl stop memblade-export@swap && ! grep nbd /proc/swaps", timeout=SLOW)
    assert json.loads(machine.shell("memblade stat --json"))["guests"] == []
