# The user, the device, the folders and the host service. A package does this when it is installed.
# shellcheck shell=bash disable=SC2034,SC2154  # the variables are memblade-setup's

host_socket() {
    config_values "$etc/memblade/host.conf" listen | grep . || echo /run/memblade/host.sock
}

host_start() {
    command -v systemd-sysusers >/dev/null || fail "there is no systemd-sysusers; install systemd"
    systemd-sysusers "$prefix/lib/sysusers.d/memblade.conf"
    systemd-tmpfiles --create "$prefix/lib/tmpfiles.d/memblade.conf"
    if ! has_systemd; then
        echo "systemd is not running. Start the host yourself, as the user memblade:"
        echo "    $memblade host --config $etc/memblade/host.conf"
        return
    fi
    # The udev rule names the group, and must apply before the host starts.
    if [ -S /run/udev/control ]; then
        udevadm control --reload
        udevadm trigger --settle --subsystem-match=misc --sysname-match=userfaultfd
        /lib/systemd/systemd-sysctl --prefix=vm.max_map_count
    fi
    systemctl daemon-reload
    systemctl enable --now memblade-host ||
        fail "the host did not start; see: journalctl -u memblade-host"
}

# With RemoveIPC, logind empties an ordinary user's /dev/shm when that user logs out.
is_system_user() {
    local uid highest
    highest=$(awk '$1 == "SYS_UID_MAX" {print $2}' /etc/login.defs 2>/dev/null) || true
    uid=$(id -u "$1") && [ "$uid" -le "${highest:-999}" ]
}

host_check() {
    check "memblade is a system user, whose /dev/shm a logout does not empty" \
        "delete any ordinary user of that name, and run: memblade-setup host" \
        is_system_user memblade
    [ "$action" = check ] || has_systemd || return 0
    "$memblade" doctor --host "$(host_socket)" || status=1
    ! has_systemd || check "the host starts at boot" "systemctl enable memblade-host" \
        systemctl is-enabled memblade-host
}

host_apply() {
    host_start
    host_check
}
