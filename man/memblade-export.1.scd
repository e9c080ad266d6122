memblade-export(1)

# NAME

memblade-export - serve a block device, such as swap, from a host's blades

# SYNOPSIS

*memblade export* [*--host* _SOCKET_] *--listen* _SOCKET_ *--size* _SIZE_ [_OPTION_...]

*memblade export* [*--host* _SOCKET_] *--name* _NAME_ *--forget* [*--user* _USER_]

# DESCRIPTION

Serves a block device over NBD on a Unix socket, as the default export and
under its name. It runs in the foreground, as a guest of *memblade-host*(1).
Each 4 KiB block is a page on the host's blades, and equal blocks are stored
once. Use it for memory that *memblade-run*(1) cannot manage: VMs with shared
RAM, Firecracker, Cloud Hypervisor, and Go or static programs.

A write is acknowledged once a blade has it. A read gives what was written, or
waits, or fails with an I/O error. Blocks that were never written, were trimmed
or hold only zeros take no room. Requests wait while the host or a blade
restarts. If every blade is full, a write fails with ENOSPC, and the blocks
that it could not store keep their old content.

The data outlives the process: an export that the same user starts with the
same name has the same blocks. It does not outlive a reboot.

# OPTIONS

*--host* _SOCKET_
	The host to join. Default: /run/memblade/host.sock.

*--listen* _SOCKET_
	The Unix socket that NBD clients connect to. It has mode 0600.

*--size* _SIZE_
	The device's size: a multiple of 4K, up to 512G. It may differ from the
	last time, unless that would cut off stored blocks.

*--name* _NAME_
	The guest's name, under which the data is kept. Default: the whole path of
	*--listen*. One export of a name runs at a time.

*--share* _GROUP_
	Store identical pages once among the guests of this group. An export that
	holds data cannot change its group.

*--socket-group* _GROUP_
	Let members of this Unix group connect, and so read and write the device.

*--forget*
	Free the data of an export that is not running, and exit.

*--user* _USER_
	With *--forget*, as root or the host's user: the user whose export it is.

# HOST SWAP

The kernel swaps to the export, and a cgroup limit decides how much of each VM
or container stays local. Write SIZE=16G in
/etc/memblade/export-swap.conf, install nbd-client, and then:

```
systemctl enable --now memblade-swap
systemctl set-property firecracker-web1.service MemoryHigh=1G
```

The export and the host lock their memory and set PR_SET_IO_FLUSHER, for which
both need CAP_SYS_RESOURCE. The export warns if either cannot, and if a blade
is on the same machine.

The kernel waits while the host restarts, but does not reconnect to a new
export. Stop the swap before you stop its export; the units do.

# SWAP DISK

QEMU attaches the export as a disk, and the VM swaps to it. Write SIZE=8G and
OPTIONS=--socket-group kvm on two lines of /etc/memblade/export-web1.conf, and
then:

```
systemctl enable --now memblade-export@web1
qemu-system-x86_64 ... -drive if=virtio,discard=unmap,driver=nbd,\\
server.type=unix,server.path=/run/memblade-export/web1.sock,reconnect-delay=600
```

In the VM, run *mkswap* and *swapon --discard* on the new disk.

# EXIT STATUS

0 after SIGTERM or SIGINT, 2 for bad usage, and 1 for any other failure.

# SEE ALSO

*memblade*(1), *memblade-host*(1), *nbd-client*(8), and export.md in memblade's
documentation.
