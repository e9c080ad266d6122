# Proxmox asks for QEMU's version again only when the date of /usr/bin/kvm changes, and libvirt
# does likewise with a domain's emulator. Our stand-ins therefore carry the date of the real QEMU.
# shellcheck shell=bash disable=SC2154  # the variables are memblade-setup's

hooks=/etc/dpkg/dpkg.cfg.d

have_one_date() {
    [[ ! $1 -nt $2 && ! $1 -ot $2 ]]
}

# Usage: take_date FILE MODEL...; from the first model that exists.
take_date() {
    local model
    for model in "${@:2}"; do
        if [ -e "$model" ]; then
            have_one_date "$1" "$model" || touch --no-create --reference="$model" "$1"
            return
        fi
    done
}

refresh_apply() {
    take_date "$wrapper" /usr/bin/qemu-system-x86_64 /usr/libexec/qemu-kvm
    ! kvm_is_ours || take_date "$kvm" "$real_kvm"
}

# Usage: add_hook NAME. dpkg fails if a hook does, so this one cannot.
add_hook() {
    local setup=$prefix/bin/memblade-setup
    [ ! -d "$hooks" ] || write_file "$hooks/memblade-$1" 644 <<END
# This file was $mark $1.
post-invoke=test ! -x $setup || $setup refresh || true
END
    refresh_apply
}

has_hook() {
    grep -qsF " $prefix/bin/memblade-setup " "$hooks/memblade-$1"
}

remove_hook() {
    rm -f "$hooks/memblade-$1"
}
