function __dtc_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l flag (string match -r -- '^--[a-z-]+=' $current)
    set -l before (string join -- \n $words[2..] | string collect)
    for line in (env _DTC_COMPLETE=words_complete _DTC_WORDS="$before" _DTC_WORD="$current" $words[1] 2>/dev/null)
        if test "$line" = :files
            __fish_complete_path $current
        else
            printf '%s%s\n' "$flag" $line
        end
    end
end
complete -c dtc -f -a '(__dtc_complete)'
