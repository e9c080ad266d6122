"""Real programs, with a quarter or less of their memory local."""

import hashlib
import json
import random
import re

import pytest

from harness import MIB, require_tools, wait_until

PYTHON = """
import hashlib, multiprocessing, random

def digest(part):
    return hashlib.sha256(b"".join(blocks[part * 2000:][:2000])).hexdigest()

random.seed(1)
blocks = [random.randbytes(random.randrange(100, 4000)) for _ in range(16000)]
with multiprocessing.get_context("fork").Pool(2) as pool:
    pending = pool.map_async(digest, range(8))
    blocks.reverse()
    print(pending.get(), digest(0))
"""

SQLITE = """
CREATE TABLE t(id INTEGER PRIMARY KEY, name TEXT, body TEXT);
INSERT INTO t SELECT value, hex(sha3(value)), printf('%.*c', 1500 + value % 500, 'x') || value
    FROM generate_series(1, 15000);
CREATE INDEX by_name ON t(name);
UPDATE t SET body = name || body WHERE id % 7 = 0;
DELETE FROM t WHERE id % 11 = 0;
SELECT hex(sha3_query('SELECT * FROM t'));
PRAGMA integrity_check;
"""

NODE = """
const crypto = require("crypto");
const kept = [];
for (let i = 0; i < 300000; i++)
    kept[i % 200000] = {id: i, text: "item " + i * 7919, list: [i, i / 3, i % 17]};
const buffer = Buffer.alloc(16 << 20, "pattern");
const hash = crypto.createHash("sha256");
for (const item of kept)
    hash.update(JSON.stringify(item));
console.log(hash.update(buffer).digest("hex"));
"""

JAVA = """
import java.util.*;

public class Work {
    public static void main(String[] arguments) {
        Random random = new Random(1);
        long[][] rows = new long[12000][];
        for (int i = 0; i < 2 * rows.length; i++)
            rows[i % rows.length] = random.longs(400).toArray();
        System.gc();
        System.out.println(Arrays.deepHashCode(rows));
    }
}
"""


def run_paged(lab, command, local_mib, timeout=200):
    """Runs a command whose memory is at least four times `local_mib`, and returns it finished."""
    path = lab.path("stats.json")
    guest = lab.guest(command, local=f"{local_mib}M", stats=path)
    guest.finish(timeout=timeout)
    stat = json.loads(path.read_text())
    assert stat["remote_reads"] > 0 and not stat["unmanaged"]
    return guest


def expect_same_output(lab, command, local_mib):
    require_tools(command[0], "/usr/bin/time")
    peak = lab.path("peak")
    expected = lab.execute(["/usr/bin/time", "-f", "%M", "-o", peak, *command]).stdout
    local_mib = min(local_mib, int(peak.read_text()) * 1024 // 4 // MIB)
    assert expected and run_paged(lab, command, local_mib).stdout == expected
    return expected


@pytest.fixture
def text(lab):
    path, generator = lab.path("text"), random.Random(1)
    path.write_text("".join(f"{generator.getrandbits(64):x} {f'line {i} ' * (i % 400)}\n"
                            for i in range(12000)))
    return path


def test_sort(lab, text):
    script = f"LC_ALL=C sort -S 200M --parallel=2 {text} | sha256sum"
    expected = "".join(sorted(text.read_text().splitlines(keepends=True))).encode()
    output = expect_same_output(lab, ["sh", "-c", script], 6)
    assert output.split()[0] == hashlib.sha256(expected).hexdigest()


def test_xz(lab, text):
    script = f"xz -T2 -0 --block-size=12MiB -c {text} | sha256sum"
    expect_same_output(lab, ["sh", "-c", script], 7)


def test_python_multiprocessing(lab):
    expect_same_output(lab, ["/usr/bin/python3", "-c", PYTHON], 10)


def test_sqlite(lab):
    assert expect_same_output(lab, ["sqlite3", ":memory:", SQLITE], 10).endswith("\nok\n")


def test_node(lab):
    expect_same_output(lab, ["node", "-e", NODE], 28)


def test_java(lab):
    source = lab.dir / "Work.java"
    source.write_text(JAVA)
    expect_same_output(lab, ["java", "-Xmx256m", "-XX:-UsePerfData", "-XX:+UseG1GC", source], 32)


def test_memtester(lab):
    require_tools("/usr/sbin/memtester")
    # As root it locks its memory, which then rightly stays local.
    command = ["prlimit", "--memlock=0", "setpriv", "--bounding-set=-ipc_lock",
               "env", "MEMTESTER_TEST_MASK=0x83", "/usr/sbin/memtester", "10M", "1"]
    output = run_paged(lab, command, 2).stdout
    assert "FAILURE" not in output and "Done" in output


VM = "--vm-bytes 16M --vm-method incdec --vm-ops 64"
STRESSORS = {
    "vm": VM,
    "mmap": "--mmap-bytes 16M --mmap-ops 3",
    "mremap": "--mremap-bytes 16M --mremap-ops 1",
    "malloc": "--malloc-bytes 64K --malloc-max 1024 --malloc-touch --malloc-ops 3000",
    # These two have little private memory of their own, so they run beside one that pages.
    "madvise": f"--madvise-ops 2 --vm 1 {VM}",
    "fork": f"--fork-ops 50 --vm 1 {VM}",
}


@pytest.mark.parametrize("stressor", STRESSORS)
def test_stress_ng(lab, stressor):
    require_tools("stress-ng")
    # With CAP_SYS_ADMIN, the madvise stressor would poison pages of the machine's real memory.
    # The padded heap makes every process large enough for a pager.
    guest = run_paged(lab, ["setpriv", "--bounding-set=-sys_admin",
                            "env", f"MALLOC_TOP_PAD_={16 * MIB}",
                            "stress-ng", "--verify", "--oomable", "--no-rand-seed",
                            "--temp-path", lab.dir,
                            f"--{stressor}", "1", *STRESSORS[stressor].split()], 4)
    log = guest.stdout + guest.stderr
    assert " successful run" in log and not re.search(r"fail:|killed", log)


class Redis:
    def __init__(self, lab, prefix=()):
        self.lab, self.socket = lab, lab.path("redis.sock")
        self.process = lab.spawn([*prefix, "redis-server", "--port", 0, "--unixsocket", self.socket,
                                  "--dir", lab.dir, "--save", "", "--enable-debug-command", "yes"])
        self.process.expect("(?i)ready to accept connections")

    def ask(self, *words):
        return self.lab.execute(["redis-cli", "-s", self.socket, *words]).stdout.strip()

    def load(self, path):
        with open(path) as commands:
            output = self.lab.execute(["redis-cli", "-s", self.socket, "--pipe"], stdin=commands)
        assert "errors: 0," in output.stdout


def set_commands(lab, seed, keys, before=""):
    path, generator = lab.path("commands"), random.Random(seed)
    path.write_text(before + "".join(f"SET key{key} {generator.randbytes(3500).hex()}\r\n"
                                     for key in keys))
    return path


def test_redis_saves_while_being_written_to(lab):
    require_tools("redis-server", "redis-cli")
    keys = 6000
    first = set_commands(lab, 1, range(keys))
    reference = Redis(lab)
    reference.load(first)
    at_the_save = reference.ask("DEBUG", "DIGEST")
    reference.load(set_commands(lab, 2, range(0, keys, 3)))

    host = lab.host(local="10M")
    redis = Redis(lab, host.run_prefix())
    redis.load(first)
    assert int(re.search(r"used_memory:(\d+)", redis.ask("INFO", "memory")).group(1)) >= 40 * MIB
    redis.ask("CONFIG", "SET", "rdb-key-save-delay", 100)
    redis.load(set_commands(lab, 2, range(0, keys, 3), before="BGSAVE\r\n"))
    wait_until(lambda: "rdb_bgsave_in_progress:0" in redis.ask("INFO", "persistence"), "the save")
    assert "rdb_last_bgsave_status:ok" in redis.ask("INFO", "persistence")
    assert redis.ask("DEBUG", "DIGEST") == reference.ask("DEBUG", "DIGEST") != at_the_save
    assert host.stat()["remote_reads"] > 0
    assert Redis(lab).ask("DEBUG", "DIGEST") == at_the_save
