# Comes before memblade's files are removed. A guest whose host cannot start again waits for ever,
# so guests are found without asking the host, which may be down.
# shellcheck shell=bash disable=SC2154  # the variables are memblade-setup's

# A container may have a memblade of its own at the same path. A jail has none.
shares_our_files() {
    [[ ! -e /proc/$1/root$memblade || /proc/$1/root$memblade -ef $memblade ]]
}

# Usage: processes_that_map FILE; also in a version that an upgrade has replaced.
processes_that_map() {
    local file pid
    for file in "$prefix"/lib*/{,*/}memblade/"$1"*; do
        printf '%s\0' /proc/[0-9]*/maps | xargs -0 grep -lsF " $file" || true
    done | cut -d/ -f3 | sort -nu | while read -r pid; do
        ! shares_our_files "$pid" || echo "$pid"
    done
}

describe() {
    echo "    $1 $(tr '\0' ' ' 2>/dev/null <"/proc/$1/cmdline" | cut -c 1-90)"
}

# Each guest keeps a file in its host's state folder locked for as long as it lives. This finds
# those that another copy of memblade started.
locked_guest_files() {
    local folder file
    folder=$(config_values "$etc/memblade/host.conf" state-dir)
    for file in "${folder:-/dev/shm/memblade}"/guest-*; do
        # shellcheck disable=SC2094  # it only locks
        { flock --nonblock 0 || echo "    the guest that has locked $file"; } 2>/dev/null <"$file" ||
            true
    done
}

running_guests() {
    local pid guests
    guests=$(for pid in $(processes_that_map libmemblade-agent.so); do describe "$pid"; done)
    [ -n "$guests" ] || guests=$(locked_guest_files)
    [ -z "$guests" ] || printf 'Guests are running; shut them down first:\n%s\n' "$guests"
}

running_exports() {
    local pid
    for pid in $(processes_that_map memblade-export); do
        echo "An export is running; disconnect its client and stop it first:"
        describe "$pid"
    done
}

# Prints how many pages the blade service holds, or nothing if it does not answer.
blade_pages() {
    local uri key config=$etc/memblade/blade.conf access=(--insecure)
    key=$(config_values "$config" key-file)
    [ -z "$key" ] || access=(--key-file "$key")
    config_values "$config" listen | while read -r uri; do
        "$memblade" stat --json --blade "$uri" "${access[@]}" 2>/dev/null </dev/null |
            sed -n 's/^  "pages": \([0-9]*\).*/\1/p' | grep . && break
    done || true
}

blade_users() {
    local pages place kept=() config=$etc/memblade/blade.conf
    pages=$(blade_pages)
    if [ -n "$pages" ]; then
        [ "$pages" = 0 ] ||
            echo "This machine's blade holds $pages pages. On each of its hosts, run memblade" \
                "drain; for a host that is gone, memblade set --blade URI --forget HOST."
        return 0
    fi
    while read -r place; do
        if [ -d "$place" ]; then
            kept+=("$place"/arena-*)
        elif [ -s "$place" ]; then
            kept+=("$place")
        fi
    done < <(config_values "$config" state-dir && config_values "$config" backing)
    [ ${#kept[@]} = 0 ] ||
        echo "This machine's blade is down, and ${kept[0]} may hold pages that guests need." \
            "Start memblade-blade, and try again."
}

obstacles() {
    running_guests
    running_exports
    blade_users
    ! kvm_is_ours || proxmox_users
    libvirt_users
}

# Not those of another installation, in another prefix.
owns_services() {
    has_systemd && [[ $(systemctl show --property=ExecStart memblade-host) == *"=$memblade "* ]]
}

stop_services() {
    local late
    systemctl stop memblade-host
    late=$(running_guests)
    if [ -n "$late" ] && [ -z "$force" ]; then
        systemctl start memblade-host
        refuse_unless_forced "$late"
    fi
    systemctl stop memblade-blade
}

remove_check() {
    refuse_unless_forced "$(obstacles)"
}

remove_apply() {
    remove_check
    ! owns_services || stop_services
    ! kvm_is_ours || restore_kvm
    ! libvirt_is_set_up || libvirt_restore
}
