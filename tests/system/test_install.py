"""The installed tree, and the wrapper that libvirt and Proxmox start."""

import json
import os
from pathlib import Path

import pytest

from harness import ROOT, program
from harness.install import stage
from native import as_user

NOBODY = as_user(65534)


@pytest.fixture
def prefix(lab):
    return stage(lab)


def test_a_moved_installation_finds_its_parts(lab, prefix):
    moved = prefix.rename(lab.path("elsewhere"))
    link = lab.path("link")
    link.symlink_to(moved / "bin/memblade")
    stats = lab.path("stats")
    guest = lab.spawn([link, "run", "--local", "4M", "--stats", stats, "--", "sh", "-c",
                       f"grep agent /proc/$$/maps && exec {program('steady')} --mib 16"])
    assert f"{moved}/lib" in guest.finish()
    assert json.loads(stats.read_text())["remote_writes"] > 0
    for path in ("share/man/man1/memblade.1", "share/bash-completion/completions/memblade",
                 "share/memblade/alerts.yml", "lib/systemd/system/memblade-host.service"):
        assert (moved / path).stat().st_size > 0


def test_installing_again_keeps_an_edited_config(lab):
    command = [ROOT / "packaging/install-config", "/etc", ROOT / "packaging/config/host.conf"]
    lab.execute(command, env={"DESTDIR": str(lab.dir)})
    installed = lab.dir / "etc/host.conf"
    assert "[host]" in installed.read_text()
    installed.write_text("mine")
    lab.execute(command, env={"DESTDIR": str(lab.dir)})
    assert installed.read_text() == "mine"


def test_an_outsider_is_told_which_group_to_join(lab, prefix):
    host = lab.host(socket_group="daemon")
    command = [prefix / "bin/memblade", "stat", "--host", host.socket]
    assert "usermod -aG daemon" in lab.execute([*NOBODY, *command], status=1).stderr
    assert "No guests" in lab.execute([*NOBODY[:-1], "--groups=daemon", *command]).stdout


def test_doctor_tells_a_user_how_to_get_userfaultfd(lab, prefix):
    device = Path("/dev/userfaultfd")
    if (Path("/proc/sys/vm/unprivileged_userfaultfd").read_text() == "1\n"
            or device.exists() and device.stat().st_mode & 0o002):
        pytest.skip("this machine opens userfaultfd to everyone")
    doctor = [prefix / "bin/memblade", "doctor", "--host", lab.path("none.sock")]
    report = lab.execute([*NOBODY, *doctor], status=1).stdout
    assert "FAIL  userfaultfd: you may not use it\n      fix: " in report


def test_the_wrapper_answers_questions_with_no_host(lab, prefix):
    wrapper = prefix / "bin/memblade-qemu"
    assert "QEMU emulator version" in lab.execute([wrapper, "--version"]).stdout
    assert "share, min or max" in lab.execute([wrapper, "-memblade", "shar=a"], status=125).stderr
    lab.execute([wrapper, "-memblade", f"host={lab.path('none')}", "-display", "none"], status=125)


@pytest.mark.parametrize("opted_in", [True, False])
def test_the_wrapper_can_stand_in_for_kvm(lab, host, prefix, opted_in):
    """The way that Proxmox starts a VM, and later recognises its process."""
    kvm, pid_file = prefix / "bin/kvm", lab.path("pid")
    kvm.symlink_to("memblade-qemu")
    words = [str(kvm), "-name", "web 1,debug-threads=on", "-accel", "tcg", "-m", "64",
             "-nodefaults", "-display", "none", "-pidfile", str(pid_file), "-daemonize"]
    lab.execute(words + opted_in * ["-memblade", f"host={host.socket},share=web,max=8M"])
    pid = int(pid_file.read_text())
    assert os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")[:-1] == words
    assert ("libmemblade-agent" in Path(f"/proc/{pid}/maps").read_text()) == opted_in
    if opted_in:
        guest = host.guest_stat("web 1")
        assert (guest["pid"], guest["group"], guest["max_bytes"]) == (pid, "web", 8 << 20)
