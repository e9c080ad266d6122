# What the parts of memblade-setup share.
# shellcheck shell=bash disable=SC2034,SC2154  # the variables are memblade-setup's

mark='added by memblade-setup'

fail() {
    echo "memblade-setup: error: $1" >&2
    exit 1
}

# Usage: check FINDING FIX COMMAND...
check() {
    if "${@:3}" >/dev/null 2>&1; then
        echo "ok    $1"
    else
        printf 'FAIL  %s\n      fix: %s\n' "$1" "$2"
        status=1
    fi
}

# Usage: refuse_unless_forced REASONS; does nothing if there are none.
refuse_unless_forced() {
    [ -n "$1" ] || return 0
    tr -c '[:print:]\n' '?' <<<"$1" >&2
    [ -n "$force" ] ||
        fail "nothing was changed. To go on in spite of the harm, set MEMBLADE_FORCE=1"
}

has_systemd() {
    [ -d /run/systemd/system ]
}

# Usage: config_values FILE KEY; a line for each value. Dropping NULs reads UTF-16 too.
config_values() {
    [ -r "$1" ] || return 0
    tr -d '\0\376\377' <"$1" | tr '\r' '\n' | sed -nE "
        s/^\xef\xbb\xbf//
        s/^\s*${2//-/[-_]}\s*=\s*//I; T
        s/^([\"'])(.*)\1\s*([#;].*)?$/\2/p; t
        s/\s+[#;].*//; s/\s+$//; p"
}

# Usage: write_file PATH MODE <CONTENT; nobody sees the path missing or half written.
write_file() {
    mkdir -p "${1%/*}"
    cat >"$1.dpkg-new"
    chmod "$2" "$1.dpkg-new"
    sync "$1.dpkg-new"
    mv -fT "$1.dpkg-new" "$1"
}

# Usage: add_line FILE LINE, in a file that takes comments after a #.
add_line() {
    mkdir -p "${1%/*}"
    grep -qsxF "$2 # $mark" "$1" && return
    [ ! -s "$1" ] || [ -z "$(tail -c 1 "$1")" ] || echo >>"$1"
    echo "$2 # $mark" >>"$1"
}

remove_added_lines() {
    ! grep -qs "# $mark\$" "$1" || sed -i --follow-symlinks "/# $mark\$/d" "$1"
}
