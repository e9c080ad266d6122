"""An NFS server and its client, both inside an emulated host, over that machine's loopback."""

from .guest import Guest

MODULES = ("nfsd", "nfsv4", "sch_netem")
PROGRAMS = ("tc",)
FOREVER = 2**31 - 1
# From <linux/nfsd/export.h>.
INSECURE_PORT, ASYNC, NO_SUBTREE_CHECK, FSID = 0x2, 0x10, 0x400, 0x2000


def mount_nfs(machine: Guest) -> None:
    """Serves the folder /served, and mounts it on /nfs."""
    flags = INSECURE_PORT | ASYNC | NO_SUBTREE_CHECK | FSID
    server = {"versions": "-3 +4", "nfsv4gracetime": 10, "max_block_size": 1 << 20, "threads": 2}
    # What mountd would answer when the kernel asks who the client is, and what it may see.
    answers = {"auth.unix.ip": f"nfsd 127.0.0.1 {FOREVER} lab",
               "nfsd.export": f"lab /served {FOREVER} {flags} 0 0 0",
               "nfsd.fh": f"lab 1 \\x00000000 {FOREVER} /served"}
    machine.shell(" && ".join([
        "mkdir -p /served /nfs /var/lib/nfs/v4recovery",
        "mount -t tmpfs tmpfs /served",
        "mount -t nfsd nfsd /proc/fs/nfsd",
        *(f"echo '{value}' >/proc/fs/nfsd/{name}" for name, value in server.items()),
        *(f"echo '{line}' >/proc/net/rpc/{cache}/channel" for cache, line in answers.items()),
        "{ echo Y >/proc/fs/nfsd/v4_end_grace || true; }",
        "mount -t nfs4 -o addr=127.0.0.1,clientaddr=127.0.0.1,vers=4.2 127.0.0.1:/ /nfs"]))


def slow_link(machine: Guest, bytes_per_second: int) -> None:
    """Emulation slows eviction, so only on a slow link does it overtake a transfer."""
    machine.shell(f"/bin/tc qdisc replace dev lo root netem limit 65536 rate {bytes_per_second}bps")
