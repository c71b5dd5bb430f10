# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
#
# Completion for qemu-hybrid.  Commands and options come from its own --help.

_qemu_hybrid() {
    local program=$1 current=$2 previous=$3 command=${COMP_WORDS[1]}
    local help words='' word operands=0 skip=''

    COMPREPLY=()
    if [ "$COMP_CWORD" = 1 ] || [ "$command" = help ]; then
        words=$("$program" --help |
                    sed -n '/^Commands:/,/^$/s/^  \([a-z-]*\) .*/\1/p')
    else
        help=$("$program" "$command" --help 2>/dev/null) || return 0

        # Count the operands so far; an option's value is none.
        for word in "${COMP_WORDS[@]:2:COMP_CWORD-2}"; do
            if [ -n "$skip" ]; then
                [ "$word" = = ] || skip=''
            elif [[ $word != -* ]]; then
                operands=$((operands + 1))
            elif [[ $help =~ \ \ (-.,\ )?"$word"(,\ --[a-z-]+)?\ [A-Z{] ]]; then
                skip=yes
            fi
        done

        if [ -n "$skip" ]; then
            case $previous in
            --compression) words='zstd zlib' ;;
            --prefer) words='guest base' ;;
            --size) [ "$command" != pool ] || words=auto ;;
            --group) words=$(compgen -g) ;;
            esac
        elif [[ $current = -* ]]; then
            words=$(sed -n 's/^ *\(-.[^-]*, \)\?\(--[a-z-]*\).*/\2/p' <<<"$help")
        else
            case $command:$operands in
            boot:0) words='begin end' ;;
            tier:0) words='add resize remove move' ;;
            tier:2) words='ram fast warm archive' ;;
            esac
        fi
    fi
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _qemu_hybrid qemu-hybrid
