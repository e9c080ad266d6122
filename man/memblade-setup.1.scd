memblade-setup(1)

# NAME

memblade-setup - connect memblade to systemd, Proxmox or libvirt, and undo that

# SYNOPSIS

*memblade-setup* _TASK_ [*--check* | *--undo*] [*--force*]

# DESCRIPTION

Run it as root. Every task can be repeated, and one that was interrupted is finished by running it
again.

# TASKS

*host*
	Makes the user memblade, gives it /dev/userfaultfd, and starts memblade-host.service now and at
	boot. The Debian package has already done this.

*proxmox*
	Does *host*, and puts a stub in the place of /usr/bin/kvm. VMs with *-memblade* in their args
	then become guests; see *memblade-qemu*(1). All others go straight to QEMU, even if memblade's
	files are deleted.

*libvirt*
	Does *host*, adds libvirt's user to the group memblade, and loads the rules for AppArmor or
	SELinux.

*remove*
	Stops the services and undoes *proxmox* and *libvirt*. Removing the package and *make uninstall*
	run it first. It refuses while a guest or an export runs, even if the host is down; while this
	machine's blade holds pages; and while a VM is configured to start through memblade.

*refresh*
	Gives the wrapper the date of the installed QEMU, which is how libvirt and Proxmox notice an
	upgrade. dpkg and the RPM run it. Run it yourself after changing QEMU in any other way.

# OPTIONS

*--check*
	Change nothing. Print each finding, with the fix for what is wrong.

*--undo*
	Undo *proxmox* or *libvirt*. It refuses while a VM would then no longer start.

*--force*
	Undo or remove in spite of a refusal. MEMBLADE_FORCE=1 in the environment does the same, and
	passes through apt, dnf and make.

# FILES

/usr/bin/kvm, /usr/bin/kvm.distrib
	The stub, and what dpkg would have put there.

/etc/dpkg/dpkg.cfg.d/memblade-proxmox, memblade-libvirt
	These run *refresh* after dpkg.

# EXIT STATUS

0 on success, 2 for a bad option, and 1 for a failed check or a refusal.

# SEE ALSO

*memblade*(1), *memblade-qemu*(1), and operations.md in /usr/share/doc/memblade/docs.
