memblade-blade(1)

# NAME

memblade-blade - hold pages for hosts

# SYNOPSIS

*memblade blade --listen* _URI_ *--capacity* _SIZE_ [_OPTION_...]

# DESCRIPTION

A blade stores the pages of one or many hosts, compressed and with a share group's duplicates stored
once, and divides its capacity among those hosts by their demand. It runs in the foreground until
SIGTERM or SIGINT, and tells systemd when it is ready.

With *--state-dir* or *--backing*, its pages outlive the process. Without them, it stops in steps:

. Connected hosts take their pages back, for as long as they make progress. A second signal skips
  the wait.
. What is left is saved in /dev/shm, where the next blade with the same first *--listen* finds it.
. If that has no room, the blade says so and keeps serving. One more signal destroys the pages.

SIGHUP stops it in the same way. SIGKILL loses the pages of a blade with no backing.

# OPTIONS

*--listen* _URI_
	Where hosts connect: shm:_SOCKET_, tcp://_HOST_:_PORT_ or ofi://_HOST_:_PORT_?provider=_NAME_.
	Repeatable, up to 8 times. A network listener needs a key file, unless it is declared insecure.

*--capacity* _SIZE_
	Memory that the pool may use. At least 1M.

*--compress* lz4|none
	How to compress pages. Default: lz4.

*--state-dir* _FOLDER_
	Keep the pool in this folder, on tmpfs, with one file for each share group.

*--backing* _FILE_
	Keep the pool and its tables in this file, folder or DAX device. Guests can read their pages
	directly only from a folder, which gets one file for each share group.

*--key-file* _FILE_
	The keys that hosts may use. Each is a tenant, and tenants share nothing. The first is also the
	operator's. Join the files that *memblade keygen* writes with *cat*(1).

*--insecure*
	Serve the network with no key and no encryption.

*--expire* _DURATION_
	Drop a host's pages once it has been absent this long. Default: never.

*--max-connections* _N_
	Refuse connections beyond this many. Default: 1024.

*--latency* _DURATION_, *--bandwidth* _RATE_
	Emulate a slower link, such as 4us and 1GB/s.

*--metrics* _ADDR_:_PORT_
	Serve Prometheus metrics at /metrics, for every tenant, to anyone who can connect.

*--no-priority*
	Do not ask the kernel to run the blade ahead of other programs.

*--quiet*
	Log only warnings and errors.

*--config* _FILE_
	Read options from this file, under [blade] or no heading. *memblade-host*(1) gives the format.

# ENVIRONMENT

*MEMBLADE_SAVE_DIR*
	Where a blade with no backing saves and looks for its pool, in place of /dev/shm.

# FILES

/etc/memblade/blade.conf
	The settings of memblade-blade.service, which is not enabled until you enable it.

# EXAMPLES

```
memblade keygen blade.key
memblade blade --listen tcp://0.0.0.0:7471 --capacity 64G \\
    --key-file blade.key
```

# SEE ALSO

*memblade*(1), *memblade-host*(1)
