memblade(1)

# NAME

memblade - run VMs and programs with most of their memory on a memory blade

# SYNOPSIS

*memblade* _COMMAND_ [_OPTION_...]

*memblade* [_COMMAND_] *--help*

*memblade --version*

# DESCRIPTION

memblade keeps the hot pages of a _guest_, an unmodified QEMU/KVM virtual machine or any dynamically
linked program, in local memory. The rest lives on a _blade_, and identical pages are stored once.
One _host_ on each machine shares a budget of local memory among its guests. It needs Linux 6.8 or
later on x86-64.

*run*, *host*, *blade* and *export* have pages of their own: *memblade-run*(1), *memblade-host*(1),
*memblade-blade*(1) and *memblade-export*(1). The other commands follow.

A _SIZE_ is binary: 512M, 512MB, 512MiB and 0.5G are the same, and a bare number is bytes. A _DURATION_
has a unit: ns, us, ms, s, min, h or d. A _URI_ is shm:_SOCKET_, tcp://_HOST_:_PORT_,
ofi://_HOST_:_PORT_?provider=_NAME_ or, for a host's blades, redis://_HOST_:_PORT_.

# STAT

Shows the statistics of a host or a blade, and fails if nothing answers. A host's start with the
memory that it saves this machine, net of all that memblade uses. For each guest that reads remote
pages, it estimates how those reads would change with more or less local memory.

*--host* _SOCKET_
	The host to ask. Default: /run/memblade/host.sock.

*--blade* _URI_
	Ask this blade instead.

*--key-file* _FILE_
	The key for a network blade. A tenant's key shows only that tenant's hosts.

*--insecure*
	Talk to a network blade with no key and no encryption.

*--json*
	Print every statistic as JSON. Sizes are integers, in bytes.

*--check*
	A health check: print only the alarms, and exit 1 if there is one. With *--json*, print
	everything, and exit likewise.

# TOP

Shows each guest's local, shared and remote memory, its faults a second, the mean and 99th
percentile of the time to fetch a remote page, and its slowdown. Each
blade's state and fill are above. *q* quits, *s* changes the order, and the arrow and page keys
scroll.

*--host* _SOCKET_
	The host to watch. Default: /run/memblade/host.sock.

*--interval* _DURATION_
	Time between updates. Default: 1s.

# SET

Changes a guest, a host or a blade while guests run. A refused request changes nothing. A guest's new
limits last as long as it does, also across a restart of the host. Those of a host or blade last
until it restarts, or until the host rereads its config file.

*--host* _SOCKET_
	The host to change. Default: /run/memblade/host.sock.

*--local* _SIZE_|auto, *--keep-free* _SIZE_|_PERCENT_
	The host's new budget of local memory, and what auto leaves free.

*--guest* _NAME_|_PID_
	The guest to change. A name stands for all processes of that name in one *memblade run*. Users
	may change their own guests, but not loosen what root or the host's user has set.

*--min* _SIZE_, *--max* _SIZE_|off, *--weight* _N_
	The guest's new floor, ceiling and weight, as in *memblade-run*(1).

*--slowdown* _PERCENT_|off
	The guest's new slowdown. Without *--guest*, that of all guests that have none of their own.

*--home*
	Bring back every page of the guest, or without *--guest* of the whole host, and return when none
	is remote. It refuses at once if they cannot fit. They stay local until the next *set* for that
	guest or for the host.

*--lost* _URI_
	Tell the host that this blade is gone for good. A guest that touches a page with no other copy
	gets a memory error. This cannot be undone.

*--dry-run*
	With *--lost*, list the guests that would lose pages, and change nothing.

*--blade* _URI_
	The blade to change.

*--capacity* _SIZE_
	The blade's new capacity. If it holds more, its hosts are asked to move pages away.

*--forget* _HOST_
	Make the blade drop every page of this host, which must not be connected. This cannot be undone.

*--force*
	With *--forget*, also drop pages that a running guest may need.

*--key-file* _FILE_, *--insecure*
	As for *stat*. Changing a blade takes the first key of the blade's own key file.

# DRAIN

Moves a host's pages off one blade while guests run, and returns once the blade holds none of them.

*--host* _SOCKET_
	The host. Default: /run/memblade/host.sock.

*--blade* _URI_
	The blade, as *memblade stat* lists it.

*--undo*
	Let the blade take pages again.

*--key-file* _FILE_, *--insecure*
	Accepted so that scripts can pass them to every command. The host uses its own key.

# DOCTOR

Checks the kernel, access to userfaultfd, vm.max_map_count, /dev/shm and the agent, and prints the
fix for what is wrong. It changes nothing, and fails if you could not run a guest.

*--host* _SOCKET_
	Also check that this host admits you.

# KEYGEN

*memblade keygen* _FILE_ writes a new key with mode 0600, and never overwrites a file.

*--tenant* _NAME_
	The name of the tenant that the key belongs to. Default: a random name.

# BENCH

*memblade bench* _NAME_ runs a benchmark. *memblade bench --help* lists them, and each has its own
help.

# PLAN

Compares the cost of owning servers that have memory for all their VMs with that of servers that
have half of it, alone or with page sharing, a blade or both.

*--vms* _N_, *--vm-size* _SIZE_
	How many VMs to host, and the memory of each.

*--vms-per-server* _N_
	How many VMs one server's CPUs can run. Default: 32.

*--prices* _FILE_
	Your prices. The defaults are assumptions.

*--print-prices*
	Print a price file to edit, and stop.

*--results* _FILE_
	Take speeds and sharing from the results of *memblade bench consolidation*.

*--sharing* _PERCENT_
	The memory that sharing saves. Default: as measured, or else 40.

*--json*, *--csv*
	Print for scripts.

# EXIT STATUS

0 on success, 2 for a bad option or config file, and 1 for any other failure. For *run*, see
*memblade-run*(1).

# EXAMPLES

```
memblade doctor
memblade run --slowdown 5% -- qemu-system-x86_64 -m 256 disk.img
memblade set --guest web1 --min 2G --weight 4
memblade stat --blade tcp://blade1:7471 --key-file blade.key
```

# SEE ALSO

*memblade-run*(1), *memblade-host*(1), *memblade-blade*(1), *memblade-export*(1),
*memblade-qemu*(1), *memblade-setup*(1), and the guides in /usr/share/doc/memblade/docs.
