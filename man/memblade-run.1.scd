memblade-run(1)

# NAME

memblade-run - run a VM or program with only its hot pages in local memory

# SYNOPSIS

*memblade run* [_OPTION_...] *--* _COMMAND_...

# DESCRIPTION

Runs _COMMAND_, and everything that it starts, as guests. Standard streams, signals and the exit
status are the command's; memblade's own words go to standard error.

With *--host*, it joins that host and executes the command in its own place. Without it, it starts a
private host and blade, and removes both when the last guest has gone, a daemonized one included.
It then also takes the HOST OPTIONS and EMBEDDED BLADE OPTIONS of *memblade-host*(1).
The command is then its descendant: a signal that *kill*(2) sends to the whole process group can
arrive twice, and SIGSTOP must go to the group.

# OPTIONS

*--host* _SOCKET_
	Join this host. The packaged one listens on /run/memblade/host.sock, and admits members of the
	group memblade.

*--name* _NAME_
	The guest's name in *memblade stat*. Default: QEMU's -name, or else the program's name.

*--share* _GROUP_
	Share identical pages with the other guests of this group, locally and on blades. Guests of a
	group can read each other's shared pages, so group only those that trust each other. By default
	a guest shares only with itself.

*--no-share*
	Share nothing, not even within the guest.

*--min* _SIZE_
	Local memory that this run may always keep, shared pages included. It counts once for all the
	run's processes.

*--max* _SIZE_
	The most private local memory that each process may use. Pages that it shares are the host's,
	and come on top.

*--weight* _N_
	This run's share of contested memory, relative to other runs. From 1 to 10000. Default: 1.

*--slowdown* _PERCENT_|off
	Give up cold memory, even with no pressure, for as long as the guest loses less than this share
	of its time. Default: as the host says.

*--stats* _FILE_
	Write the private host's final statistics here, as JSON. If descendants
	outlive the command, as with QEMU's *-daemonize*, a regular file is written
	again after the last has ended.

*--argv0* _NAME_
	Give the command this name as its argument 0.

# EXIT STATUS

The command's own; or 125 if memblade failed, 126 if the command cannot be run, and 127 if it was not
found.

# EXAMPLES

```
memblade run --slowdown 5% -- qemu-system-x86_64 -m 256 disk.img
memblade run --local 100M --stats out.json -- sort -S 1G big.txt
memblade run --host /run/memblade/host.sock --share web -- \\
    qemu-system-x86_64 -name web1 -m 1G web1.img
```

# SEE ALSO

*memblade*(1), *memblade-host*(1), *memblade-qemu*(1)
