# Lets libvirt's confined, unprivileged QEMU reach the host.
# shellcheck shell=bash disable=SC2154  # the variables are memblade-setup's

apparmor=/etc/apparmor.d
rules=abstractions/libvirt-qemu.d
rules_link=$apparmor/$rules/memblade-local
policy_makefile=/usr/share/selinux/devel/Makefile

# Debian and Ubuntu call it libvirt-qemu; Fedora and RHEL call it qemu.
libvirt_user() {
    local user
    for user in $(config_values /etc/libvirt/qemu.conf user) libvirt-qemu qemu; do
        id -nu "${user#+}" 2>/dev/null && return
    done
}

is_member() {
    id -nG "$1" | grep -qE '(^| )memblade( |$)'
}

has_apparmor() {
    [ -e $apparmor/abstractions/libvirt-qemu ]
}

apparmor_reads_folder() {
    grep -qsF "<$rules>" $apparmor/{,local/}abstractions/libvirt-qemu
}

apparmor_has_rules() {
    apparmor_reads_folder && { [ "$etc" = /etc ] || grep -qsF "\"$etc/" $rules_link; }
}

# Usage: for_daemon_profiles COMMAND [WORD]; the command gets the name of each of libvirt's own.
for_daemon_profiles() {
    local profile
    for profile in usr.sbin.libvirtd usr.sbin.virtqemud; do
        [ -e $apparmor/$profile ] || continue
        "$1" $apparmor/local/$profile "${@:2}"
        ! aa-enabled --quiet 2>/dev/null || apparmor_parser --replace $apparmor/$profile
    done
}

apparmor_apply() {
    apparmor_reads_folder ||
        add_line $apparmor/local/abstractions/libvirt-qemu "include if exists <$rules>"
    [ "$etc" != /etc ] || return 0
    # AppArmor reads only /etc, and lets libvirt run emulators only from /usr/bin.
    echo "include if exists \"$etc/apparmor.d/$rules/memblade\"" | write_file $rules_link 644
    for_daemon_profiles add_line "\"$wrapper\" PUx,"
}

apparmor_undo() {
    remove_added_lines $apparmor/local/abstractions/libvirt-qemu
    [ -e $rules_link ] || return 0
    rm $rules_link
    for_daemon_profiles remove_added_lines
}

has_selinux() {
    selinuxenabled 2>/dev/null
}

selinux_has_policy() {
    semodule --list-modules | grep -x memblade >/dev/null
}

relabel() {
    restorecon -RFi "$memblade" "$wrapper" /run/memblade /dev/shm/memblade{,-blade}
}

# Built here, against the machine's own policy.
selinux_apply() {
    local scratch
    [ -e $policy_makefile ] || fail "building the SELinux policy needs selinux-policy-devel"
    scratch=$(mktemp -d)
    cp "$prefix"/share/memblade/selinux/memblade.* "$scratch"
    make --silent -C "$scratch" -f $policy_makefile memblade.pp
    semodule --install "$scratch/memblade.pp"
    rm -r "$scratch"
    relabel
    ! has_systemd || systemctl try-restart memblade-blade memblade-host
}

libvirt_users() {
    local domain
    for domain in /etc/libvirt/qemu/*.xml; do
        ! grep -qsF "<emulator>$wrapper<" "$domain" ||
            echo "The domain $(basename "$domain" .xml) would no longer start. With virsh edit," \
                "take out its emulator and its -memblade arguments."
    done
}

libvirt_is_set_up() {
    has_hook libvirt || { [ ! -d "$hooks" ] && has_selinux && selinux_has_policy; }
}

libvirt_check() {
    local user fix="memblade-setup libvirt"
    user=$(libvirt_user) || fail "libvirt's user does not exist; install libvirt's QEMU driver"
    host_check
    check "$wrapper finds QEMU" "install QEMU" "$wrapper" --version
    [ "$user" = root ] || check "libvirt's user $user may use the host" "$fix" is_member "$user"
    ! has_apparmor || check "AppArmor has memblade's rules" "$fix" apparmor_has_rules
    ! has_selinux || check "SELinux has memblade's policy" "$fix" selinux_has_policy
    [ ! -d "$hooks" ] || check "libvirt will notice an upgrade of QEMU" "$fix" has_hook libvirt
}

libvirt_apply() {
    local user
    user=$(libvirt_user) || fail "libvirt's user does not exist; install libvirt's QEMU driver"
    host_start
    [ "$user" = root ] || usermod -aG memblade "$user"
    ! has_apparmor || apparmor_apply
    ! has_selinux || selinux_apply
    add_hook libvirt
    libvirt_check
    echo "To opt a domain in, from its next start: virsh edit, and <emulator>$wrapper</emulator>"
}

libvirt_restore() {
    local user
    if user=$(libvirt_user) && is_member "$user"; then
        gpasswd --delete "$user" memblade >/dev/null
    fi
    apparmor_undo
    if has_selinux && selinux_has_policy; then
        semodule --remove memblade
        relabel
    fi
    remove_hook libvirt
}

# Without the rules, a running domain could not reach a host that has restarted.
running_domains() {
    local domain
    for domain in /run/libvirt/qemu/*.xml; do
        ! grep -qsF "<emulator>$wrapper<" "$domain" ||
            echo "The domain $(basename "$domain" .xml) is running under memblade. Shut it down."
    done
}

libvirt_undo() {
    refuse_unless_forced "$(running_domains && libvirt_users)"
    libvirt_restore
}
