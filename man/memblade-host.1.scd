memblade-host(1)

# NAME

memblade-host - share one budget of local memory among a machine's guests

# SYNOPSIS

*memblade host --listen* _SOCKET_ [_OPTION_...]

# DESCRIPTION

The host decides which pages stay local, holds the frames that guests share, and makes every
connection to a blade. It runs in the foreground until SIGTERM or SIGINT, and tells systemd when it
is ready.

While no host runs, guests carry on with the pages that they have, and faults that need the host
wait. A new host with the same socket and state folder takes them back.

# DAEMON OPTIONS

*--listen* _SOCKET_
	The Unix socket that guests and commands connect to.

*--state-dir* _FOLDER_
	Where the host's tables, shared frames and embedded blade outlive a restart. It must be on
	tmpfs. Removing it while guests run loses their pages. Default: a folder in /dev/shm, named
	after the socket.

# HOST OPTIONS

*--local* _SIZE_|auto
	Local memory for all guests together, with shared frames counted once. At least 1M. The default,
	auto, follows the memory that is free on the machine and in the cgroups that guests run in.

*--keep-free* _SIZE_|_PERCENT_
	What auto leaves free, on the machine and in each cgroup. Default: 20%.

*--slowdown* _PERCENT_|off
	Each guest with no *--slowdown* of its own gives up cold memory for as long as it loses less
	than this share of its time. From 0.01 to 90. Default: off.

*--user-max-weight* _N_
	The largest *--weight* that users other than root and the host's own may choose. Default: 10.

*--policy* adaptive|clock|round-robin
	The replacement policy. Default: adaptive.

*--scan-cpu* _PERCENT_
	The share of one core that all guests together spend looking for identical pages. Default: 20.

*--no-priority*
	Do not ask the kernel to run pagers, the host and its blade promptly.

*--socket-group* _GROUP_
	Let members of this Unix group connect, besides root and the host's own user.

*--allow* _GROUP_=_USER_,@_UNIXGROUP_,...
	Who may join a share group. Repeatable, up to 64 times. With no rule, a group's name is private
	to each Unix user, so different users' guests share nothing.

*--blade* _URI_
	Keep remote pages here. Repeatable, up to 16 times. With none, a blade is embedded.

*--copies* _N_
	Keep each remote page on this many blades, from 1 to 3. Default: 1.

*--spill* _FILE_
	Where pages go when every blade is full.

*--key-file* _FILE_
	The key for network blades, from *memblade keygen*.

*--insecure*
	Use network blades with no key and no encryption.

*--host-name* _NAME_
	What blades call this host. Default: the machine's name.

*--blade-min* _SIZE_, *--blade-max* _SIZE_
	The capacity that each blade must guarantee this host, and the most that it may use there.

*--blade-weight* _N_
	This host's claim on a blade's spare capacity, relative to other hosts. Default: 1.

*--blade-timeout* _DURATION_
	Silence after which a blade counts as down. Default: 5s, or 3s for Redis.

*--metrics* _ADDR_:_PORT_
	Serve Prometheus metrics at /metrics. Anyone who can connect can read guests' names and
	statistics.

*--config* _FILE_
	Read options from this file. See CONFIG FILE.

# EMBEDDED BLADE OPTIONS

These cannot go with *--blade*. *memblade-blade*(1) describes them.

*--capacity* _SIZE_
	Default: half of the machine's memory.

*--compress* lz4|none, *--backing* _FILE_, *--latency* _DURATION_, *--bandwidth* _RATE_

# CONFIG FILE

One _key_ = _value_ on each line, where a key is an option's name. Lines may stand under [host], and
those for the embedded blade under [blade]. A switch takes yes or no. A repeatable option takes a
line for each value. Comments start with # or ;. A flag replaces every line of the same name.

```
[host]
listen = /run/memblade/host.sock
slowdown = 5%
blade = tcp://blade1:7471
key-file = /etc/memblade/blade.key
```

SIGHUP makes the host read the file again. It applies local, keep-free, slowdown, user-max-weight,
scan-cpu, allow, blade, copies and spill, and key-file and insecure for new blades. A removed blade
is emptied first. It logs each other key that has changed, which needs a restart. A bad file changes
nothing.

# FILES

/etc/memblade/host.conf
	The settings of memblade-host.service.

/run/memblade/host.sock, /dev/shm/memblade
	That service's socket and state folder.

# SEE ALSO

*memblade*(1), *memblade-run*(1), *memblade-blade*(1)
