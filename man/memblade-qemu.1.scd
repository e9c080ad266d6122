memblade-qemu(1)

# NAME

memblade-qemu - QEMU under memblade, for libvirt and Proxmox

# SYNOPSIS

*memblade-qemu* [*-memblade* _SETTING_,...] _QEMU-OPTION_...

# DESCRIPTION

Takes out each *-memblade* option, and executes QEMU with the others as a guest of the machine's
host. QEMU is qemu-system-x86_64, or else /usr/libexec/qemu-kvm. The process ID stays the same.
A manager's questions, such as "-version" and
"-machine none", go straight to QEMU.

When it is called by the name *kvm*, it keeps that name, and only a VM that has a *-memblade* option
becomes a guest. *memblade-setup proxmox* arranges that.

# SETTINGS

*on*
	Use the defaults.

*host*=_SOCKET_
	Default: /run/memblade/host.sock.

*name*=_NAME_, *share*=_GROUP_, *no-share*, *min*=_SIZE_, *max*=_SIZE_, *weight*=_N_, *slowdown*=_PERCENT_
	As in *memblade-run*(1). A value cannot hold a comma.

# LIBVIRT

Run *memblade-setup libvirt*, and give the domain these elements:

```
<domain type='kvm'
    xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <devices>
    <emulator>/usr/bin/memblade-qemu</emulator>
  </devices>
  <qemu:commandline>
    <qemu:arg value='-memblade'/>
    <qemu:arg value='share=web,min=256M'/>
  </qemu:commandline>
</domain>
```

# FILES

/etc/apparmor.d/abstractions/libvirt-qemu.d/memblade
	What AppArmor must allow. *memblade-setup libvirt* makes sure that libvirt reads it.

# SEE ALSO

*memblade*(1), *memblade-run*(1), *memblade-setup*(1), *qemu-system-x86_64*(1), *virsh*(1)
