"""From a clone, in a Debian 13 tree: its compilers, linters, package tools and QEMU."""

import re

import pytest

from harness.vm.debian import run_in_debian_13

pytestmark = [pytest.mark.long, pytest.mark.timeout(3 * 3600)]

# The package must stay while a guest runs, although the host is down.
REMOVE = """
    memblade host --listen /tmp/host.sock &
    host=$!
    until memblade stat --host /tmp/host.sock; do kill -0 $host; sleep 0.1; done
    memblade run --host /tmp/host.sock -- sleep 3600 &
    guest=$!
    until grep -q memblade-agent /proc/$guest/maps; do kill -0 $guest; sleep 0.1; done
    kill $host && wait $host
    if {remove} 2>&1; then exit 1; fi
    memblade --version
    kill $guest && wait $guest || true
    {remove}
    test ! -e /usr/bin/memblade
"""


def test_the_package_pages_vms(lab):
    output = run_in_debian_13(lab, """
        make deb
        apt-get install -y ./build/memblade_*.deb
        qemu-system-x86_64 --version
        MEMBLADE_BUILD=/usr/bin scripts/demo
    """ + REMOVE.format(remove="apt-get remove -y memblade"))
    assert "QEMU emulator version 10." in output and "shut them down first" in output
    remote = re.findall(r"vm\d: checksums are right .* remote +(\d+) MiB", output)
    assert len(remote) == 4 and all(int(mib) > 32 for mib in remote)


def test_make_test(lab):
    output = run_in_debian_13(lab, "TEST_SECONDS=7200 make test", timeout=7500)
    assert re.search(r"^\d{3,} passed, 0 failed", output, re.MULTILINE)


@pytest.mark.parametrize("compiler", ["CC=clang", "CC=gcc CFLAGS=-D_FORTIFY_SOURCE=3"],
                         ids=["clang", "gcc-as-on-ubuntu"])
def test_it_builds_without_warnings(lab, compiler):
    output = run_in_debian_13(lab, f"""
        {compiler} meson setup build -Dwerror=true
        ninja --quiet -k 0 -C build >&2
        build/memblade run --local 8M --stats stats -- build/tests/programs/steady --mib 32
        cat stats""")
    assert re.search(r'"remote_reads":[1-9]', output)


def test_the_rpm(lab):
    output = run_in_debian_13(lab, """
        for name in inih lz4 xxhash; do rm /usr/lib/*/lib$name.a; done  # as on Fedora
        make rpm
        rpm --install --nodeps build/memblade-0*.rpm
        seq 2000000 | memblade run --local 16M --stats stats -- sort -rn -S 1G | tail -1 | grep -x 1
        cat stats
    """ + REMOVE.format(remove="rpm --erase memblade"))
    assert re.search(r'"remote_reads":[1-9]', output) and "shut them down first" in output


def test_the_selinux_policy_fits_the_reference_policy(lab):
    output = run_in_debian_13(lab, """
        apt-get install -y --no-install-recommends selinux-policy-default selinux-policy-dev setools
        cd packaging/selinux
        make -f /usr/share/selinux/devel/Makefile memblade.pp
        semodule --noreload --store default --install memblade.pp
        sesearch --allow -s svirt_t -t memblade_t /etc/selinux/default/policy/policy.*""")
    assert re.search(r"allow virt_domain memblade_t:unix_stream_socket .*connectto", output)
