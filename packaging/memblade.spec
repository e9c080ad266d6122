# `make rpm` builds this. It has no %%meson or %%systemd macros, so that any rpmbuild reads it.
Name:           memblade
Version:        %{memblade_version}
Release:        1%{?dist}
Summary:        Disaggregated memory with page sharing for VMs and programs
License:        Apache-2.0
Source0:        memblade-%{version}.tar.gz
ExclusiveArch:  x86_64

BuildRequires:  gcc meson >= 1.0 scdoc
BuildRequires:  pkgconfig(hiredis) pkgconfig(inih) pkgconfig(jansson) pkgconfig(libfabric)
BuildRequires:  pkgconfig(liblz4) pkgconfig(libmicrohttpd) pkgconfig(libxxhash)
BuildRequires:  pkgconfig(ncursesw) pkgconfig(openssl) >= 3.0 pkgconfig(sqlite3)
BuildRequires:  pkgconfig(liburing)
# Opened at run time.
Requires:       libmicrohttpd
Recommends:     libfabric
# For memblade-setup.
Requires:       coreutils diffutils findutils gawk grep sed shadow-utils systemd util-linux-core
Recommends:     (selinux-policy-devel if selinux-policy-targeted)

# The agent is preloaded; nothing links to it.
%global __provides_exclude ^libmemblade-agent
# The agent's hooks and system calls have been tested only without link-time optimisation.
%global _lto_cflags %{nil}
%global setup_command /usr/share/memblade/setup/memblade-setup

%description
memblade runs unmodified QEMU/KVM virtual machines and ordinary programs with
only their hot pages in local memory. The rest lives on a memory blade, reached
through shared memory, TCP or RDMA, and identical pages are stored once.

It needs Linux 6.8 or later. After installing it, run `memblade-setup host` or
`memblade-setup libvirt`.

%prep
%setup -q

%build
meson setup build --prefix=/usr --libdir=lib -Dtests=false -Dlibfabric=enabled
meson compile -C build

%install
meson install -C build --no-rebuild --destdir %{buildroot}
rm -r %{buildroot}/etc/apparmor.d

%post
systemd-sysusers memblade.conf || :
systemd-tmpfiles --create memblade.conf || :

# This fails, and the package stays, if a guest would be stranded.
%preun
if [ "$1" = 0 ]; then
    %{setup_command} remove || exit 1
    systemctl --no-reload --quiet disable memblade-host memblade-blade || :
fi

# Guests wait for a moment, and lose nothing.
%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    [ "$1" = 0 ] || systemctl try-restart memblade-blade memblade-host || :
fi

# libvirt notices a new QEMU only by the date of the wrapper.
%triggerin -- qemu-kvm-core, qemu-system-x86-core
%{setup_command} refresh || :

%files
%license LICENSE
%doc README.md docs
%dir /etc/memblade
%config(noreplace) /etc/memblade/*.conf
/usr/bin/memblade
%verify(not mtime) /usr/bin/memblade-qemu
/usr/bin/memblade-setup
/usr/lib/memblade/
/usr/lib/sysctl.d/50-memblade.conf
/usr/lib/systemd/system/memblade-*
/usr/lib/sysusers.d/memblade.conf
/usr/lib/tmpfiles.d/memblade.conf
/usr/lib/udev/rules.d/60-memblade.rules
/usr/share/bash-completion/completions/memblade
/usr/share/man/man1/memblade*.1*
/usr/share/memblade/
