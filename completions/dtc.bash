_dtc_complete() {
    local IFS=$'\n' current=${COMP_WORDS[COMP_CWORD]} word words=()
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ $word == = ]] || words+=("$word")
    done
    [[ $current == = ]] && current=
    COMPREPLY=()
    while IFS=$'\t' read -r word _; do
        if [[ $word == :files ]]; then
            compopt -o default 2>/dev/null
        elif [[ $word ]]; then
            COMPREPLY+=("$(printf %q "$word")")
        fi
    done < <(_DTC_COMPLETE=words_complete _DTC_WORDS="${words[*]}" _DTC_WORD=$current "${1:-dtc}" 2>/dev/null)
}
complete -F _dtc_complete dtc
