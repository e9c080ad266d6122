"""A guest in trouble is named, and each kind of alarm has a rule and an answer."""

import re
import signal
import struct
import time

import mock_guest as mock
from harness import MIB, ROOT, free_port
from mock_guest import MockGuest, page
from native import Steady
from test_monitoring import checked_metrics


def own(stat, name):
    return next(guest for guest in stat["guests"] if guest["name"] == name)


def test_a_frozen_guest_is_named_and_its_stall_grows(lab):
    port = free_port()
    blade = lab.blade("--insecure", listen=lab.tcp_uri(), wait=False)
    host = lab.host("--insecure", local="4M", blade=blade.uri, metrics=f"127.0.0.1:{port}")
    real, old = Steady(host, "real", mib=16), MockGuest(host, "old")
    old.store(1, page(1))
    real.wait_stat(lambda stat: stat["remote_bytes"] > 10 * MIB)
    blade.pause()
    real.process.send("verify")
    old.ask(mock.FIRST_READ, mock.FETCH, [1])
    first = host.wait_stat(lambda stat: stat["alarm_counts"].get("guest_waiting") == 2)
    for name in "real", "old":
        assert any(re.match(rf"guest {name} \(pid \d+\) has waited \d+ s for a page", alarm)
                   for alarm in first["alarms"])
        assert own(first, name)["waiting_reads"] >= 1 and own(first, name)["waiting_for"] == "page"
        host.wait_stat(lambda stat: own(stat, name)["stall_ns"] > own(first, name)["stall_ns"] > 0)
    assert '\nmemblade_host_alarm{kind="guest_waiting"} 2\n' in checked_metrics(lab, port)

    host.set(lost=blade.uri)
    assert old.answer(mock.FIRST_READ)[0].record == mock.LOST
    assert real.process.wait() in (-signal.SIGBUS, 128 + signal.SIGBUS) or "SIGBUS" in \
        real.process.stderr
    stat = host.wait_stat(lambda stat: "guest_waiting" not in stat["alarm_counts"])
    assert own(stat, "old")["lost_pages"] == 1 and own(stat, "old")["waiting_reads"] == 0
    assert own(stat, "old")["stall_ns"] >= own(first, "old")["stall_ns"]
    assert any("guest old " in alarm and "lost pages" in alarm for alarm in stat["alarms"])


def test_what_a_guest_says_of_itself_is_shown_within_bounds(lab):
    port = free_port()
    host = lab.host(metrics=f"127.0.0.1:{port}")
    guest = MockGuest(host)
    assert guest.stat()["agent_version"] == "0.1.0"
    long_ago = max(time.monotonic_ns() - 4 * 10**9, 1)
    struct.pack_into("16sQIIQQI4x128s", guest.channel, mock.CONDITION,
                     b"9.9", long_ago, 5, 2, 0, 5 * MIB, 3, b"It is locked.")
    stat = host.stat()
    assert stat["alarm_counts"] == {
        "guest_waiting": 1, "guest_no_reference_check": 1, "guest_no_address_space": 1}
    assert "vm.max_map_count" in stat["alarms"][0] and stat["unmanaged_bytes"] == 5 * MIB
    assert own(stat, "mock").items() >= {
        "agent_version": "9.9", "waiting_for": "mappings", "waiting_reads": 2,
        "unmanaged_bytes": 5 * MIB, "unmanaged_reason": "It is locked."}.items()

    guest.channel[mock.CONDITION:mock.DATA] = b"\xff" * (mock.DATA - mock.CONDITION)
    said = guest.stat()
    assert said["agent_version"] == "\ufffd" * 16 and len(said["unmanaged_reason"]) == 128
    assert said["waiting_for"] == "" and said["lost_pages"] <= 1 << 28
    checked_metrics(lab, port)


def test_each_kind_of_alarm_has_a_rule_and_an_answer():
    sources = "".join(path.read_text() for path in (ROOT / "src").rglob("*.c"))
    raised = set(re.findall(r'\w*alarm\w*\(\s*\w+,\s*"([a-z_]+)",', sources, re.I))
    rules = re.findall(r'kind=~?"([^"]+)"', (ROOT / "packaging/alerts.yml").read_text())
    answers = re.findall(r"^\| `([a-z_]+)` \|", (ROOT / "docs/alarms.md").read_text(), re.M)
    assert "guest_waiting" in raised and "pages_lost" in raised
    assert raised - set("|".join(rules).split("|")) == set()
    assert raised - set(answers) == set()
