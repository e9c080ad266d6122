"""Installing what the build needs, memblade-setup, and leaving without stranding a guest."""

import hashlib
import shutil

import pytest

from harness import BUILD, ROOT, program, wait_until
from harness.install import Machine, stage

RUN = "run --host /run/memblade/host.sock --max 4M --"
READY = '"done": "ready"'


@pytest.fixture
def machine(lab):
    machine = Machine(lab)
    machine.install()
    machine.shell("memblade-setup host")
    return machine


def start_guest(machine, memblade="memblade"):
    guest = machine.spawn(f"exec {memblade} {RUN} {program('steady')} --mib 16")
    guest.expect(READY)
    return guest


def offer(machine, *packages):
    """Makes apt's only source a folder with these packages."""
    index = "".join(
        f"{machine.shell(f'dpkg-deb --field {package}')}\nFilename: {package.name}\n"
        f"Size: {package.stat().st_size}\n"
        f"SHA256: {hashlib.sha256(package.read_bytes()).hexdigest()}\n\n" for package in packages)
    (machine.lab.dir / "Packages").write_text(index)
    machine.shell("rm -rf /etc/apt/sources.list* /etc/apt/apt.conf.d/*")
    machine.write("/etc/apt/sources.list", f"deb [trusted=yes] file:{machine.lab.dir} ./\n")


def test_installing_packages_removes_none(lab):
    machine = Machine(lab)
    script = shutil.copy(ROOT / "scripts/install-packages", lab.dir)
    (lab.dir / "packages-a").write_text("mb-qemu\nmb-static|mb-vendor\nmb-built|/usr\nmb-tool x\n")
    (lab.dir / "packages-b").write_text("mb-rival\n")
    offer(machine, machine.make_package("mb-tool"),
          *(machine.make_package(name, Conflicts="mb-vendor") for name in ("mb-qemu", "mb-rival")))
    vendor = machine.make_package("mb-vendor", Provides="mb-other (= 2), mb-qemu")
    machine.shell(f"dpkg --install {vendor}")
    assert "Installing: mb-tool\n" in machine.shell(f"{script} a; echo done")
    assert "would remove mb-vendor" in machine.shell(f"{script} b", 1)
    states = machine.shell("dpkg-query -W -f '${Package} ${db:Status-Status}\n' 'mb-*'")
    assert [line for line in states.splitlines() if line.endswith(" installed")] == \
        ["mb-tool installed", "mb-vendor installed"]


def test_uninstall_leaves_only_config_files(lab):
    root = lab.path("root")
    prefix = stage(lab, root)
    lab.execute(["make", "-C", ROOT, "uninstall", f"DESTDIR={root}",
                 f"PREFIX=/{prefix.relative_to(root)}"])
    left = [path for path in root.rglob("*") if not path.is_dir()]
    assert left and all(path.parent.match("etc/memblade") for path in left), left


@pytest.mark.parametrize("memblade", ["memblade", BUILD / "memblade"], ids=["ours", "another"])
def test_uninstall_strands_no_guest(machine, memblade):
    guest = start_guest(machine, memblade)
    machine.install()  # an upgrade replaces the files that the guest has mapped
    for upset in "true", "systemctl stop memblade-host", "systemctl kill memblade-host":
        machine.shell(f"systemctl start memblade-host && {upset}")
        refusal = machine.uninstall(2)
        assert "shut them down first" in refusal
        assert memblade != "memblade" or f" {guest.pid} " in refusal
    machine.shell("systemctl start memblade-host")
    guest.send("verify")
    guest.expect('"done": "verify"')
    machine.shell("systemctl kill memblade-host")
    guest.kill()
    machine.uninstall()
    assert not machine.shell(f"find {machine.prefix}/bin /etc/systemd -name 'memblade*'")


def test_uninstall_waits_for_a_private_host_unless_forced(machine):
    guest = machine.spawn(f"memblade run --local 4M -- {program('steady')} --mib 16")
    guest.expect(READY)
    assert "MEMBLADE_FORCE=1" in machine.uninstall(2)
    machine.shell("systemctl is-active memblade-host")
    machine.uninstall(MEMBLADE_FORCE=1)
    machine.shell("! memblade --version")


def test_uninstall_strands_no_guest_of_another_machine(machine):
    blade = "tcp://127.0.0.1:7471"
    key = f"{machine.etc}/memblade/blade.key"
    machine.write(f"{machine.etc}/memblade/blade.conf",
                  f"[blade]\r\nListen = {blade}  # all\r\ncapacity = 64M\r\nKEY_FILE = '{key}'\r\n"
                  "state-dir = /dev/shm/memblade-blade\r\n")
    machine.shell(f"memblade keygen {key} && chown memblade: {key} && cp {key} copy.key && "
                  "systemctl start memblade-blade")
    guest = machine.spawn(f"{BUILD}/memblade run --local 4M --blade {blade} --key-file copy.key "
                          f"-- {program('steady')} --mib 16")
    guest.expect(READY)
    assert "memblade drain" in machine.uninstall(2)
    machine.shell("systemctl kill memblade-blade")
    assert "blade is down" in machine.uninstall(2)
    machine.shell("systemctl start memblade-blade")
    guest.finish()
    wait_until(lambda: machine.stat(f"--blade {blade} --key-file copy.key")["pages"] == 0)
    machine.uninstall()
    assert not machine.shell("pgrep --ns $$ --nslist mnt -u memblade", 1)


@pytest.mark.parametrize("user, abstraction", [
    ("libvirt-qemu", "#include <local/abstractions/libvirt-qemu>\n"),
    ("qemu", "include if exists <abstractions/libvirt-qemu.d>\n"),
])
def test_libvirt_is_set_up_and_undone(machine, user, abstraction):
    machine.shell("sed -i '/^\\(libvirt-\\)\\?qemu:/d' /etc/{passwd,shadow,group,gshadow}; "
                  "rm -rf /etc/libvirt /etc/apparmor.d/{usr.sbin.*virt*,local}")
    assert "install libvirt" in machine.shell("memblade-setup libvirt", 1)
    machine.shell(f"useradd --system {user}")
    machine.write("/etc/apparmor.d/abstractions/libvirt-qemu", abstraction)
    machine.write("/etc/apparmor.d/local/abstractions/libvirt-qemu", "/images/** r,\n")
    traces = f"id {user}; grep -r . /etc/apparmor.d/*/{{,*/}}libvirt-qemu* /etc/dpkg || true"
    before = machine.shell(traces)
    assert "FAIL" in machine.shell("memblade-setup libvirt --check", 1)
    machine.shell("memblade-setup libvirt")
    once = machine.shell(traces)
    machine.shell("memblade-setup libvirt && memblade-setup libvirt --check")
    assert machine.shell(traces) == once
    assert len(machine.shell("grep -r '<abstractions/libvirt-qemu.d>' /etc/apparmor.d")
               .splitlines()) == 1
    machine.shell(f"setpriv --reuid={user} --regid={user} --init-groups memblade stat")

    machine.write("/etc/libvirt/qemu/web1.xml",
                  f"<emulator>{machine.prefix}/bin/memblade-qemu</emulator>\n")
    assert "web1 would no longer start" in machine.shell("memblade-setup libvirt --undo", 1)
    assert "web1 would no longer start" in machine.uninstall(2)
    machine.shell("rm /etc/libvirt/qemu/web1.xml && memblade-setup libvirt --undo")
    assert [line for line in machine.shell(traces).splitlines() if "No such" not in line] == \
        [line for line in before.splitlines() if "No such" not in line]


def test_the_wrapper_finds_the_qemu_of_rhel(machine):
    machine.shell("mv /usr/bin/qemu-system-x86_64 /usr/libexec/qemu-kvm")
    assert "QEMU emulator version" in machine.shell("memblade-qemu -version")
    machine.shell("memblade-qemu -name guest=web1 -m 64 -accel tcg -S -nodefaults -display none "
                  "-daemonize")
    assert [guest["name"] for guest in machine.stat()["guests"]] == ["web1"]
    machine.shell("rm /usr/libexec/qemu-kvm")
    assert "install QEMU" in machine.shell("memblade-qemu -version", 125)


def test_setup_refuses_bad_words(lab):
    setup = stage(lab) / "bin/memblade-setup"
    for words, complaint in [([], "name a task"), (["proxmos"], "unknown word 'proxmos'"),
                             (["host", "--undo"], "host has no --undo"),
                             (["proxmox", "--check", "--undo"], "only one")]:
        assert complaint in lab.execute([setup, *words], status=2).stderr
