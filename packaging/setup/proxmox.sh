# Proxmox starts every VM through /usr/bin/kvm, so a stub takes that name. At each step, and even
# once memblade's files are gone, the name leads to a working QEMU.
# shellcheck shell=bash disable=SC2154  # the variables are memblade-setup's

kvm=/usr/bin/kvm
real_kvm=/usr/bin/kvm.distrib

# Sourcing keeps $0, by which Proxmox recognises its VMs.
stub() {
    cat <<END
#!/bin/bash
# This file was $mark. To undo: memblade-setup proxmox --undo
wrapper=$(printf %q "$wrapper")
[ ! -r "\$wrapper" ] || source "\$wrapper"
exec -a "\$0" $real_kvm "\$@"
END
}

kvm_is_stub() {
    [ ! -L $kvm ] && grep -qs "^# This file was $mark" $kvm
}

# A link to the wrapper, which may dangle, is how this used to be set up by hand.
kvm_is_linked() {
    [[ $(readlink $kvm) == *memblade-qemu ]]
}

kvm_is_ours() {
    [ $kvm -ef "$wrapper" ] || { kvm_is_stub && grep -qxF "wrapper=$(printf %q "$wrapper")" $kvm; }
}

kvm_is_diverted() {
    [ "$(dpkg-divert --listpackage $kvm)" = LOCAL ] &&
        [ "$(dpkg-divert --truename $kvm)" = $real_kvm ]
}

kvm_answers() {
    local version
    version=$($kvm --version) && [ "$version" = "$($real_kvm --version)" ]
}

require_plain_kvm() {
    command -v dpkg-divert >/dev/null || fail "there is no dpkg, so this is not a Proxmox node"
    if kvm_is_stub || kvm_is_linked || { [ ! -e $kvm ] && kvm_is_diverted; }; then
        [ -x $real_kvm ] || fail "$real_kvm is missing; reinstall the package of QEMU"
    elif [ -e $real_kvm ] && ! cmp -s $kvm $real_kvm; then
        fail "another wrapper stands in for $kvm, and keeps QEMU in $real_kvm; remove it first"
    elif [ ! -x $kvm ]; then
        fail "there is no $kvm, so this is not a Proxmox node; for libvirt: memblade-setup libvirt"
    fi
    kvm_is_diverted || [ -z "$(dpkg-divert --listpackage $kvm)" ] ||
        fail "something else diverts $kvm; see: dpkg-divert --list $kvm"
}

divert_kvm() {
    kvm_is_diverted || dpkg-divert --quiet --local --no-rename --divert $real_kvm --add $kvm
    [ -e $real_kvm ] || cp -a $kvm $real_kvm
}

restore_kvm() {
    if kvm_is_stub || kvm_is_linked || [ ! -e $kvm ] || cmp -s $kvm $real_kvm; then
        if [ -x $real_kvm ]; then
            cp -aT $real_kvm $kvm.dpkg-new
            mv -fT $kvm.dpkg-new $kvm
            rm $real_kvm
        elif kvm_is_stub || kvm_is_linked; then
            rm $kvm # QEMU itself has been removed
        fi
    fi
    if [ ! -e $real_kvm ] && kvm_is_diverted; then
        dpkg-divert --quiet --local --no-rename --remove $kvm
    fi
    remove_hook proxmox
}

# A change to a running VM waits in the section PENDING, and applies at the next start.
asks_for_memblade() {
    awk '/^\[/ { section = toupper($0) }
        section != "" && section != "[PENDING]" { next }
        /^args:/ { asks = /[ \047"]-memblade/ }
        /^delete:.*[ ,;!]args([ ,;]|$)/ { asks = 0 }
        END { exit !asks }' "$1"
}

proxmox_users() {
    local config id
    for config in /etc/pve/qemu-server/*.conf; do
        id=$(basename "$config" .conf)
        ! asks_for_memblade "$config" ||
            echo "VM $id would no longer start. Take -memblade out of its args; if it has no" \
                "others: qm set $id --delete args"
    done
}

proxmox_check() {
    local fix="memblade-setup proxmox"
    host_check
    check "$kvm leads to $wrapper" "$fix" kvm_is_ours
    check "an upgrade of QEMU leaves $kvm alone" "$fix" kvm_is_diverted
    check "$kvm reports QEMU's version" "$fix" kvm_answers
    check "Proxmox sees the date of the installed QEMU" "memblade-setup refresh" \
        have_one_date $kvm $real_kvm
    check "Proxmox will notice an upgrade of QEMU" "$fix" has_hook proxmox
}

proxmox_apply() {
    require_plain_kvm
    host_start
    divert_kvm
    stub | write_file $kvm 755
    if ! kvm_answers; then
        restore_kvm
        fail "QEMU does not answer through $wrapper, so $kvm has been put back; reinstall memblade"
    fi
    add_hook proxmox
    proxmox_check
    echo "To opt a VM in, from its next start: qm set ID --args '-memblade on'"
}

proxmox_undo() {
    refuse_unless_forced "$(proxmox_users)"
    restore_kvm
    echo "VMs now start without memblade. Those that are running stay its guests until they stop."
}
