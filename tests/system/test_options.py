"""Flags, config files, help, manuals and completion."""

import re

import pytest

from harness import MEMBLADE, MIB, ROOT

COMMANDS = ["run", "host", "blade", "stat", "top", "set", "drain", "doctor", "keygen"]


def help_flags(lab, command):
    text = lab.memblade(command, "--help").stdout
    terms = re.findall(r"^  (--[\w-]+(?:, --[\w-]+)*)", text, re.M)
    return set(", ".join(terms).split(", "))


def manual(page, *headings):
    """The sections with these headings, or those that list options."""
    text = (ROOT / "man" / f"{page}.1.scd").read_text()
    sections = dict(re.findall(r"^# ([A-Z ]+)\n(.*?)(?=^# |\Z)", text, re.M | re.S))
    return "".join(sections[name] for name in headings or sections if headings or "OPTIONS" in name)


@pytest.mark.parametrize("command", [*COMMANDS, "plan"])
def test_the_manual_lists_exactly_the_options(lab, command):
    own_page = command in ("run", "host", "blade")
    text = manual(f"memblade-{command}") if own_page else manual("memblade", command.upper())
    if command == "run":
        text += manual("memblade-host", "HOST OPTIONS", "EMBEDDED BLADE OPTIONS")
    terms = "".join(re.findall(r"^\*--.*", text, re.M))
    assert set(re.findall(r"\*(--[\w-]+)\*", terms)) == help_flags(lab, command)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_fits_the_screen_and_has_examples(lab, command):
    text = lab.memblade(command, "--help").stdout
    assert max(map(len, text.splitlines())) <= 80
    examples = text.partition("Examples:")[2]
    assert f"memblade {command}" in examples
    assert set(re.findall(r" (--[\w-]+)", examples)) <= help_flags(lab, command)
    assert f"\n  {command} " in lab.memblade("--help").stdout


def test_version_is_that_of_the_package(lab):
    version = re.match(r"memblade \((.*?)\)", (ROOT / "packaging/debian/changelog").read_text())[1]
    assert lab.memblade("--version").stdout == f"memblade {version}\n"


@pytest.mark.parametrize("words, hint", [
    ("", "Usage"),
    ("stta", "the nearest is 'stat'"),
    ("run --lcoal 8M -- true", "the nearest is '--local'"),
    ("run --local 64 -- true", "as in 64M"),
    ("run --local 1,5G -- true", "1.5G"),
    ("run --local -- true", "needs a value"),
    ("run --local 8M", "no command"),
    ("run --share a --no-share -- true", "contradict"),
    ("run --min 9M --max 8M -- true", "--min is larger"),
    ("run --host h --local 8M -- true", "--max"),
    ("run --host h --stats f -- true", "stat --json"),
    ("run --copies 2 -- true", "add --blade"),
    ("run --blade shm:b --capacity 1G -- true", "embedded blade"),
    ("run --policy lru -- true", "round-robin"),
    ("host --local 8M", "--listen"),
    ("host --listen h --copies -1", "from 1 to 3"),
    ("host --listen h --allow web", "web=alice"),
    ("host --listen h" + " --blade shm:b" * 17, "16 times"),
    ("host --listen " + "h" * 108, "107 bytes"),
    ("blade --listen shm:b", "--capacity"),
    ("blade --listen shm:b --capacity 1G --latency 4", "4us"),
    ("stat --host h --blade shm:b", "not both"),
    ("stat h", "unexpected 'h'"),
    ("set --host h", "nothing to set"),
    ("set --host h --capacity 1G", "--blade URI"),
    ("drain --host h", "--blade URI"),
    ("keygen", "keygen blade.key"),
], ids=lambda text: text[:30])
def test_bad_flags_name_the_fix(lab, words, hint):
    result = lab.memblade(*words.split(), status=125 if words.startswith("run") else 2, cwd=lab.dir)
    assert hint in result.stderr and result.stdout == ""


def config(lab, text, encoding="utf-8"):
    path = lab.path("memblade.conf")
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_config_from_windows(lab, encoding):
    text = "; Größe\r\n[Host]\r\nLOCAL = 24m\r\nPolicy = Clock\r\n[Blade]\r\nCapacity = 32M\r\n"
    host = lab.host(local=None, config=config(lab, text, encoding))
    stat = host.wait_stat(lambda stat: stat["blades"][0]["capacity_bytes"])
    assert (stat["local_limit_bytes"], stat["policy"]) == (24 * MIB, "clock")
    assert stat["blades"][0]["capacity_bytes"] == 32 * MIB


def test_flags_win_over_the_config(lab):
    unused = lab.path("unused.sock")
    path = config(lab, f"[blade]\nlisten = shm:{unused}\ncapacity = 8M\n")
    blade = lab.blade(capacity="64M", config=path)
    assert blade.stat()["capacity_bytes"] == 64 * MIB
    assert not unused.exists()


@pytest.mark.parametrize("text, complaint", [
    ("local = 8M\n\npolcy = clock\n", ":3: unknown key 'polcy'; the nearest is 'policy'"),
    ("local = 8M\nlocal = 9M\n", ":2: 'local' is already set on line 1"),
    ("local = 64\n", ":1: local = 64: a bare number is bytes"),
    ("local =\n", ":1: local = : the value is empty"),
    ("local 8M\n", ":1: write 'key = value'"),
    ("[hots]\nlocal = 8M\n", ":2: 'local' is in the section [hots]; put it under [host]"),
    ("insecure = maybe\n", "yes or no"),
    ("private = yes\n", "unknown key 'private'"),
])
def test_bad_config_names_its_line(lab, text, complaint):
    words = ["host", "--listen", lab.path("h"), "--config", config(lab, text)]
    assert complaint in lab.memblade(*words, status=2).stderr


@pytest.mark.parametrize("daemon", ["host", "blade"])
def test_shipped_configs_suggest_only_real_keys(lab, daemon):
    text = (ROOT / "packaging/config" / f"{daemon}.conf").read_text()
    keys = re.findall(r"^#?([\w-]+) = ", text, re.M)
    assert keys and {f"--{key}" for key in keys} <= help_flags(lab, daemon)


@pytest.mark.parametrize("line, offered", [
    ("d", {"doctor", "drain"}),
    ("host --blade-m", {"--blade-min", "--blade-max"}),
    ("run --policy c", {"clock"}),
    ("blade --compress ", {"lz4", "none"}),
    ("run --local ", set()),
])
def test_completion(lab, line, offered):
    words = f"{MEMBLADE} {line}".split(" ")
    script = f"""
        . /usr/share/bash-completion/bash_completion; . {ROOT}/packaging/memblade.bash
        COMP_WORDS=("$@") COMP_LINE="$*" COMP_CWORD=$(($# - 1)); COMP_POINT=${{#COMP_LINE}}
        _memblade "$1"; echo "${{COMPREPLY[@]}}" """
    result = lab.execute(["bash", "-c", script, "bash", *words])
    assert set(result.stdout.split()) == offered
