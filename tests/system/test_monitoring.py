"""stat, top, metrics, alerts, doctor and readiness."""

import http.client
import json
import re
import shlex
import socket
import unicodedata

import pytest

from harness import MEMBLADE, MIB, ROOT, free_port, program, require_tools, wait_until

NAME = 'a"b\\c\n\x1b[2J\x9bé名'
NAME_SHOWN = r'a"b\c\n\x1b[2J\u009bé名'


def start_guest(host, name):
    guest = host.guest([program("steady"), "--mib", "16"], name=name)
    guest.expect("ready")
    guest.send("verify")
    guest.expect("verify")
    host.wait_stat(lambda stat: stat["remote_reads"] > 0)
    return guest


def has_controls(text):
    return any(unicodedata.category(letter) == "Cc" for letter in text.replace("\n", ""))


def scrape(port, path="/metrics", method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def checked_metrics(lab, port):
    require_tools("promtool")
    status, text = scrape(port)
    assert status == 200 and not has_controls(text)
    path = lab.path("metrics")
    path.write_text(text)
    with open(path) as source:
        lab.execute(["promtool", "check", "metrics"], stdin=source)
    return text


def test_names_stay_text_in_stat(lab, blade):
    host = lab.host(local="4M", blade=blade.uri, host_name="é\x1b[2J")
    guest = start_guest(host, NAME)
    table = lab.memblade("stat", "--host", host.socket, env={"LC_ALL": "C"}).stdout
    assert re.search(rf"^{re.escape(NAME_SHOWN)} +- +{guest.pid} ", table, re.M)
    assert re.search(rf"^{blade.uri} +up ", table, re.M)
    raw = lab.memblade("stat", "--host", host.socket, "--json").stdout
    assert json.loads(raw)["guests"][0]["name"] == NAME
    hosts = lab.memblade("stat", "--blade", blade.uri).stdout
    assert re.search(r"^é\S+\[2J .* up ", hosts, re.M)
    assert not has_controls(table + raw + hosts + host.stderr + blade.stderr)


def test_metrics_pass_promtool_and_feed_every_alert(lab):
    host_port, blade_port = free_port(), free_port()
    blade = lab.blade(capacity="64M", metrics=f"127.0.0.1:{blade_port}")
    host = lab.host(local="4M", blade=blade.uri, metrics=f"127.0.0.1:{host_port}")
    start_guest(host, NAME)
    text = checked_metrics(lab, host_port) + checked_metrics(lab, blade_port)
    assert f"\nmemblade_host_local_limit_bytes {4 * MIB}\n" in text
    assert f"\nmemblade_blade_capacity_bytes {64 * MIB}\n" in text
    label = re.escape(r'name="a\"b\\c\n\\x1b[2J\\x9bé名"')
    assert re.search(rf"guest_fault_latency_seconds_count{{{label},.*}} [1-9]", text)
    wanted = re.findall(r"memblade_\w+", (ROOT / "packaging/alerts.yml").read_text())
    assert set(wanted) <= set(re.findall(r"^(?:# TYPE )?(memblade_\w+)", text, re.M))


def test_alerts_fire_when_they_should(lab):
    require_tools("promtool")
    lab.execute(["promtool", "test", "rules", ROOT / "tests/system/alerts.yml"])


def test_the_metrics_port_survives_rude_clients(lab):
    port = free_port()
    blade = lab.blade(metrics=f"127.0.0.1:{port}")
    assert scrape(port, "/other")[0] == 404
    assert scrape(port, method="DELETE")[0] == 405
    silent = [socket.create_connection(("127.0.0.1", port)) for _ in range(40)]
    silent[0].sendall(b"\xff" * 1000)
    assert blade.stat()["capacity_bytes"]
    for client in silent:
        client.close()
    assert scrape(port)[0] == 200


@pytest.mark.parametrize("address, hint", [("9471", "127.0.0.1:9471"), (None, "another address")])
def test_a_bad_metrics_address_stops_the_start(lab, address, hint):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        blade = lab.blade(metrics=address or f"127.0.0.1:{taken.getsockname()[1]}", wait=False)
        assert blade.wait() != 0
    assert hint in blade.stderr


class Terminal:
    def __init__(self, lab, *argv):
        require_tools("tmux")
        self._lab, self._socket = lab, lab.path("tmux")
        self.tmux("new-session", "-d", "-x", 80, "-y", 24,
                  f"{shlex.join(map(str, argv))}; echo ended with $?; read line")

    def tmux(self, *words):
        return self._lab.execute(["tmux", "-u", "-f", "/dev/null", "-S", self._socket, *words],
                                 env={"SHELL": "/bin/sh"}).stdout

    def expect(self, pattern):
        return wait_until(lambda: re.search(pattern, self.tmux("capture-pane", "-p"), re.M),
                          pattern)


def test_top(lab, blade):
    host = lab.host(local="4M", blade=blade.uri)
    guest = start_guest(host, NAME + "-" * 20)
    top = Terminal(lab, MEMBLADE, "top", "--host", host.socket, "--interval", "200ms")
    top.expect(r"^shm:\S+ +up .*\d%")
    guest.send("busy")
    top.expect(rf'^a"b\\c\\n\\x1b\S*~ +{guest.pid} .*\d[um]s .*\d%$')
    guest.send("idle")
    top.tmux("resize-window", "-x", 130, "-y", 30)
    top.expect(rf"^{re.escape(NAME_SHOWN)}-{{20}} +{guest.pid} .*%$")
    top.tmux("resize-window", "-x", 10, "-y", 3)
    top.expect(r"^GUEST")
    top.tmux("resize-window", "-x", 80, "-y", 24)
    top.tmux("send-keys", "s")
    top.expect("order: remote")
    host.kill()
    top.expect("^ALARM +stale statistics")
    host.start()
    top.expect(r"^Local ")
    top.tmux("send-keys", "q")
    top.expect("ended with 0")


def test_top_needs_a_terminal(lab):
    assert "memblade stat" in lab.memblade("top", status=1).stderr


@pytest.mark.parametrize("words", ["stat", "set --local 8M", "drain --blade shm:b", "doctor"])
def test_a_missing_host_names_the_fix(lab, words):
    result = lab.memblade(*words.split(), "--host", lab.path("none.sock"), status=1)
    assert "memblade host --listen" in result.stdout + result.stderr


def test_doctor_approves_of_the_machine_that_runs_the_tests(lab, host):
    report = lab.memblade("doctor", "--host", host.socket).stdout
    for check in "kernel", "page references", "userfaultfd", "host", "agent":
        assert re.search(rf"^ok +{check}:", report, re.M)
    assert "vm.max_map_count" in report


@pytest.mark.parametrize("daemon", ["host", "blade"])
def test_a_daemon_answers_once_it_reports_ready(lab, daemon):
    path = str(lab.path("notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        systemd.settimeout(90)
        process = getattr(lab, daemon)(wait=False, env={"NOTIFY_SOCKET": path})
        assert systemd.recv(100) == b"READY=1"
        assert process.stat()["version"]
        assert process.stop() == 0
