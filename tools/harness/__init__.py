"""Starts memblade's parts for a test, and removes every trace of them afterwards.

    from harness import MIB, program, wait_until

    def test_pages_outlive_the_host(lab):
        blade = lab.blade(capacity="256M")
        host = lab.host(local="8M", blade=blade.uri)       # keywords become options
        guest = host.guest([program("NAME"), "ARGUMENT"], name="a", share="g")
        guest.expect("ready")                              # waits for standard output
        host.wait_stat(lambda stat: stat["remote_bytes"] > 32 * MIB)
        host.kill()
        host.start()
        guest.send("verify")
        guest.finish()                                     # waits, and requires status 0

    def test_bad_size(lab):
        result = lab.memblade("run", "--local", "x", "--", "true", status=125)
        assert "--local" in result.stderr

harness.vm boots virtual machines.
"""

from .daemons import Blade, Host
from .kernel import alive, children, descendants, memory, pss
from .lab import Lab
from .paths import AGENT, BUILD, MEMBLADE, PLAIN_BUILD, ROOT, program
from .process import Process
from .util import MIB, PAGE, free_port, options, require_tools, wait_until

__all__ = [
    "AGENT", "BUILD", "MEMBLADE", "MIB", "PAGE", "PLAIN_BUILD", "ROOT",
    "Blade", "Host", "Lab", "Process",
    "alive", "children", "descendants", "free_port", "memory", "options", "program", "pss",
    "require_tools", "wait_until",
]
