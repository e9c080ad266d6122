"""`memblade run`: the command's streams, signals and status, and nothing left behind."""

import fcntl
import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest

from harness import MEMBLADE, MIB, program, wait_until
from native import NOBODY, READY, anonymous, steady

HOST_FIGURES = ("local_limit_bytes", "local_bytes", "local_peak_bytes", "remote_bytes",
                "shared_saved_bytes", "zero_saved_bytes", "faults", "remote_reads", "remote_writes",
                "evictions", "cow_breaks", "pinned_skips")


@pytest.fixture(params=["private", "joined"])
def run(request, lab):
    """The words before a command, for each of the two ways to run it."""
    if request.param == "private":
        return [MEMBLADE, "run", "--local", "4M", "--"]
    return lab.host(local="4M").run_prefix()


def test_the_exit_status_is_the_commands(lab, run):
    for status in 0, 1, 42, 125, 255:
        result = lab.execute([*run, "sh", "-c", f"exit {status}"], status=status)
        assert result.stdout == ""


def test_death_by_signal_is_the_commands(lab, run):
    for number in signal.SIGTERM, signal.SIGKILL:
        lab.execute([*run, "sh", "-c", f"kill -{int(number)} $$"], status=-number)


def test_streams_arguments_and_environment_are_the_commands(lab, run):
    script = 'cat; printf "[%s]" "$@" "$WORD" "$PWD"; echo oops >&2'
    guest = lab.spawn([*run, "sh", "-c", script, "sh", "--local", "", "a b", "--"],
                      env={"WORD": "kept"}, cwd=lab.dir)
    guest.send("input")
    assert guest.finish() == f"input\n[--local][][a b][--][kept][{lab.dir}]"
    assert "oops\n" in guest.stderr


def test_a_pipe_ends_when_the_command_closes_it(lab, run):
    reader, writer = os.pipe()
    guest = lab.spawn([*run, "sh", "-c", "exec >&-; read line"], stdout=writer)
    os.close(writer)
    lab.execute(["cat"], stdin=reader)
    os.close(reader)
    guest.send("done")
    guest.finish()


def test_closed_streams_stay_closed(lab, run):
    lab.execute(["sh", "-c", '"$@" <&- >&- 2>&-', "sh", *run, "sh", "-c",
                 'test ! -e /proc/$$/fd/0 -a ! -e /proc/$$/fd/1 && exec "$0" >/dev/null',
                 program("lifecycle")])


def test_the_signal_mask_and_ignored_signals_are_inherited(lab, run):
    def signal_state(prefix):
        return lab.execute(["env", "--ignore-signal=HUP,CHLD", "--block-signal=USR1", *prefix,
                            "grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"]).stdout

    assert signal_state(run) == signal_state([])


def test_signals_reach_the_command_once(lab, run):
    names = "HUP", "INT", "QUIT", "USR1", "USR2", "TERM"
    script = ("import signal, sys\n"
              "wanted = [getattr(signal, 'SIG' + name) for name in sys.argv[1:]]\n"
              "signal.pthread_sigmask(signal.SIG_BLOCK, wanted)\n"
              "print('ready', flush=True)\n"
              "for _ in wanted: print(signal.sigwait(wanted).name, flush=True)\n")
    guest = lab.spawn([*run, "/usr/bin/python3", "-c", script, *names])
    guest.expect("ready")
    for name in names:
        guest.signal(getattr(signal, "SIG" + name))
        guest.expect(f"SIG{name}")
    assert guest.finish().split() == ["ready", *("SIG" + name for name in names)]


def test_an_interrupt_from_the_terminal_leaves_the_private_host_running(lab):
    guest = lab.guest(["env", "--ignore-signal=INT,HUP,TERM", *steady(mib=16)], local="2M")
    guest.expect(READY)
    for number in signal.SIGINT, signal.SIGHUP, signal.SIGTERM:
        os.killpg(guest.pid, number)
    guest.send("write")
    guest.finish()


def test_an_interrupt_while_the_private_host_starts_ends_the_run(lab):
    keyboard, terminal = os.openpty()
    spill, trace = lab.shm / "spill", lab.path("trace")
    with open(spill, "w") as held:
        # A lease holds the host in open(). The notice must be a signal that does not end us.
        fcntl.fcntl(held, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        run = lab.spawn(["setsid", "--ctty", MEMBLADE, "run", "--spill", spill, "--", "touch",
                         trace], stdin=terminal, start_new_session=False)
        wait_until(lambda: fcntl.fcntl(held, fcntl.F_GETLEASE) != fcntl.F_WRLCK, "the host")
        os.write(keyboard, b"\x03")
        assert os.read(keyboard, 2) == b"^C"
        status = Path(f"/proc/{run.pid}/status")
        wait_until(lambda: all(line in status.read_text()
                               for line in ("State:\tS", f"ShdPnd:\t{0:016}")),
                   "run to pass the signal on")
    run.finish(-signal.SIGINT)
    assert not trace.exists()
    wait_until(lambda: not lab.pids(), "the host and blade to go")
    os.close(keyboard)
    os.close(terminal)


def test_joining_a_host_execs_the_command(lab, host):
    guest = host.guest(steady(mib=16))
    assert json.loads(guest.expect(READY).group())["pid"] == guest.pid
    stat = host.wait_stat(lambda stat: stat["guests"])["guests"][0]
    assert (stat["name"], stat["pid"], stat["group"]) == ("steady", guest.pid, "")
    guest.finish()


@pytest.mark.parametrize("argument", ["web", "guest=web,debug-threads=on", "web,process=x"])
def test_the_default_name_is_qemus(lab, host, argument):
    guest = host.guest(["qemu-system-x86_64", "-name", argument, "-S", "-display", "none",
                        "-nodefaults", "-m", "32"])
    assert host.guest_stat("web")["pid"] == guest.pid


def test_stats_are_complete_when_run_returns(lab):
    path = lab.path("stats.json")
    lab.guest(steady(mib=16), local="4M", name='a "b"\n', stats=path).finish()
    stat = json.loads(path.read_text())
    assert all(type(stat[figure]) is int for figure in HOST_FIGURES)
    assert stat["local_limit_bytes"] == 4 * MIB
    assert 3 * MIB <= stat["local_peak_bytes"] <= 4.2 * MIB
    assert stat["remote_reads"] >= 2500 and stat["remote_writes"] >= 2500
    assert [guest["name"] for guest in stat["guests"]] == ['a "b"\n']
    assert stat["guests"][0]["remote_reads"] == stat["remote_reads"]


@pytest.mark.parametrize("script", ["true", "kill -9 $$"])
def test_stats_are_written_however_the_command_ends(lab, script):
    path = lab.path("stats.json")
    lab.guest(["sh", "-c", script], stats=path).finish(status=None)
    assert json.loads(path.read_text())["local_limit_bytes"] > 0


def test_everything_the_command_starts_is_under_one_budget(lab):
    path = lab.path("stats.json")
    script = '"$@" --seed 1 & "$@" --seed 2 && wait $!'
    lab.guest(["sh", "-c", script, "sh", *steady(mib=16)], local="8M", stats=path).finish()
    stat = json.loads(path.read_text())
    assert len(stat["guests"]) == 2 and all(guest["remote_reads"] for guest in stat["guests"])
    assert stat["local_peak_bytes"] <= 9 * MIB


def files_of_private_host(lab):
    """The folders in /dev/shm of the files that the lab's processes map."""
    found = set()
    for pid in lab.pids():
        found.update(line.split()[-1] for line in open(f"/proc/{pid}/maps"))
    return [Path(name).parent for name in found
            if name.startswith("/dev/shm/") and os.path.exists(name)]


def test_stats_on_standard_output_follow_the_commands_own(lab):
    result = lab.memblade("run", "--stats", "/dev/stdout", "--", "echo", "mine")
    own, figures = result.stdout.splitlines()
    assert own == "mine" and json.loads(figures)["faults"] == 0


@pytest.mark.parametrize("ending", ["exit", "kill-guest", "kill-run", "kill-group"])
def test_a_private_host_leaves_nothing_behind(lab, ending):
    temporary = lab.path("tmp")
    temporary.mkdir()
    guest = lab.guest(steady(mib=16), {"TMPDIR": str(temporary)}, local="4M")
    pid = json.loads(guest.expect(READY).group())["pid"]
    folders = files_of_private_host(lab)
    assert folders
    if ending == "kill-guest":
        os.kill(pid, signal.SIGKILL)
    elif ending == "kill-run":
        guest.kill()
    elif ending == "kill-group":
        os.killpg(guest.pid, signal.SIGKILL)
    guest.finish(0 if ending == "exit" else -signal.SIGKILL)
    wait_until(lambda: not lab.pids(), "the host and blade to go")
    assert not list(temporary.iterdir())
    assert not [folder for folder in folders if folder.exists()]


@pytest.mark.parametrize("command", [
    ["lifecycle", "daemonize", "close-range", "pause", "fork"],
    ["lifecycle", "daemonize", "close-range", "exec", "pause"],
], ids=["grown", "exec"])
def test_a_private_host_stays_for_a_daemon(lab, command):
    guest = lab.guest([program(command[0]), *command[1:]], local="4M")
    assert guest.wait() == 0
    wait_until(lambda: "ready" in guest.stdout, "the daemon")
    guest.close_stdin()
    wait_until(lambda: not lab.pids(), "the daemon, host and blade to go")
    assert "survived" in guest.stdout and "unmanaged" not in guest.stderr


def test_a_private_host_stays_for_a_daemon_that_grows_later(lab):
    gate = lab.path("gate")
    os.mkfifo(gate)
    script = f'setsid -f sh -c \'read line <{gate}; exec "$@" <{gate}\' sh "$@"'
    guest = lab.guest(["sh", "-c", script, "sh", program("lifecycle"), "pause"], local="4M")
    assert guest.wait() == 0
    with open(gate, "w") as opened:
        print("grow", file=opened, flush=True)
        ready = wait_until(lambda: guest.stdout.endswith("\n") and json.loads(guest.stdout))
        wait_until(lambda: anonymous(ready["pid"]) < 6 * MIB, "the daemon's memory to leave")
    wait_until(lambda: not lab.pids(), "the daemon, host and blade to go")
    assert "survived" in guest.stdout


@pytest.mark.parametrize("words, named", [
    ([], "command"),
    (["--local", "8M", "--"], "command"),
    (["--local", "lots", "--", "true"], "--local"),
    (["--local", "-4M", "--", "true"], "--local"),
    (["--local", "99999999999T", "--", "true"], "--local"),
    (["--local", "512", "--", "true"], "512M"),
    (["--min", "8M", "--max", "4M", "--", "true"], "--min"),
    (["--share", "g", "--no-share", "--", "true"], "--no-share"),
    (["--share", "", "--", "true"], "--share"),
    (["--policy", "lru", "--", "true"], "round-robin"),
    (["--lcoal", "8M", "--", "true"], "--lcoal"),
    (["--blade", "ftp://x", "--", "true"], "ftp://x"),
    (["--stats", "/nonexistent/stats", "--", "true"], "/nonexistent/stats"),
    (["--host", "/nonexistent/socket", "--", "true"], "/nonexistent/socket"),
])
def test_bad_input_exits_125_and_names_the_cause(lab, words, named):
    result = lab.memblade("run", *words, status=125)
    assert named.lower() in result.stderr.lower() and result.stdout == ""
    wait_until(lambda: not lab.pids(), "nothing to be left running")


@pytest.mark.parametrize("option", ["--local=8M", "--stats=stats.json"])
def test_a_private_hosts_options_are_refused_with_a_shared_host(lab, host, option):
    result = lab.memblade("run", "--host", host.socket, option, "--", "true", status=125,
                          cwd=lab.dir)
    assert option.split("=")[0] in result.stderr


@pytest.mark.parametrize("size", ["512M", "512m", "512MB", "512MiB", "0.5G", "536870912"])
def test_sizes_are_binary(lab, size):
    path = lab.path("stats.json")
    lab.guest(["true"], local=size, stats=path).finish()
    assert json.loads(path.read_text())["local_limit_bytes"] == 512 * MIB


def test_commands_that_cannot_run_exit_as_env_does(lab, run):
    plain = lab.path("plain")
    plain.write_text("echo ran\n")
    for command, status in ("no-such-command", 127), (lab.dir / "none", 127), (plain, 126), \
            (lab.dir, 126):
        assert str(command) in lab.execute([*run, command], status=status).stderr
    plain.chmod(0o755)
    assert lab.execute([*run, plain]).stdout == "ran\n"


@pytest.fixture(params=["static", "setuid"])
def unmanageable(request, lab):
    """(the reason, a command that the agent cannot get into)"""
    if request.param == "static":
        return "static", program("steady-static")
    if os.statvfs(lab.dir).f_flag & os.ST_NOSUID:
        pytest.skip(f"{lab.dir} is mounted nosuid")
    path = Path(shutil.copy(program("steady"), lab.dir / "steady-other"))
    os.chown(path, NOBODY, NOBODY)
    path.chmod(0o4755)
    return "set-?u", path


def test_static_and_setuid_commands_are_refused(lab, run, unmanageable):
    reason, path = unmanageable
    result = lab.execute([*run, path], status=125)
    assert re.search(reason, result.stderr.replace(str(path), "")) and result.stdout == ""


def test_a_script_with_a_static_interpreter_is_refused(lab, run):
    script = lab.path("script")
    script.write_text(f"#!{shutil.copy(program('steady-static'), lab.dir / 'shell')}\n")
    script.chmod(0o755)
    assert "static" in lab.execute([*run, script], status=125).stderr


@pytest.mark.parametrize("parent", [
    ["sh", "-c", '"$0" --mib 1; exit $?'],
    ["/usr/bin/python3", "-c",
     "import os, sys; os.waitpid(os.posix_spawn(sys.argv[1], ['x', '--mib=1'], os.environ), 0)"],
], ids=["exec", "posix_spawn"])
def test_static_and_setuid_descendants_run_with_a_warning(host, unmanageable, parent):
    reason, path = unmanageable
    guest = host.guest([*parent, path])
    pid = json.loads(guest.expect(READY).group())["pid"]
    listed, = host.wait_stat(lambda stat: stat["unmanaged"])["unmanaged"]
    assert listed["pid"] == pid and re.search(reason, listed["reason"])
    guest.expect_log("unmanaged")
    guest.finish()
