# Bash completion for memblade. Commands and options come from its --help, so they never go stale.

_memblade_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

# The names in a help text's lists: commands, or benchmarks.
_memblade_names() {
    "$@" --help 2>&1 | sed -n 's/^  \([a-z][a-z0-9-]*\)  .*/\1/p'
}

_memblade_value() {
    case $prev:$1 in
    --policy:*) _memblade_offer 'adaptive clock round-robin' ;;
    --slowdown:*) _memblade_offer 'off 1% 5% 10%' ;;
    *:*'|'*) _memblade_offer "${1//|/ }" ;;
    *:FILE | *:SOCKET) _filedir ;;
    *:FOLDER) _filedir -d ;;
    --socket-group:*) _memblade_offer "$(compgen -g)" ;;
    esac
}

_memblade() {
    local cur prev words cword index help value
    _init_completion -s -n : || return
    for ((index = 2; index < cword; index++)); do
        if [[ ${words[1]} == run && ${words[index]} == -- ]]; then
            while [[ ${COMP_WORDS[index]} != -- ]]; do ((index++)); done
            _command_offset $((index + 1))
            return
        fi
    done

    local command=("$1" "${words[1]}")
    if ((cword == 1)); then
        _memblade_offer "$(_memblade_names "$1") --help --version"
        return
    elif [[ ${words[1]} == bench ]]; then
        ((cword > 2)) || {
            _memblade_offer "$(_memblade_names "${command[@]}")"
            return
        }
        command+=("${words[2]}")
    fi

    help=$("${command[@]}" --help 2>/dev/null)
    if [[ $prev == --?* && $help =~ $'\n  '"$prev "([^ ]+) ]]; then
        value=${BASH_REMATCH[1]}
        _memblade_value "$value"
    elif [[ ${words[1]} == keygen && $cur != -* ]]; then
        _filedir
    else
        _memblade_offer "$(grep -oE -- '^  --[a-z0-9-]+' <<<"$help") --help"
    fi
}

complete -F _memblade memblade
