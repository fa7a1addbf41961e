"""`dtc completion`, and the answers that its scripts ask for."""

import os
from typing import TYPE_CHECKING

import click

from dtccli.cli.base import command

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

VARIABLE = "_DTC_COMPLETE"

# Each script passes the words before the cursor, one a line, and the word being typed. It gets
# back lines of a word, a tab and a description, or the one line ":files".
_BASH = r"""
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
"""
_ZSH = r"""
#compdef dtc
_dtc() {
    local line
    local -a before described
    before=("${(@Q)words[2,CURRENT-1]}")
    compset -P '--[a-z-]##=' && before+=("${IPREFIX%=}")
    for line in "${(@f)$(_DTC_COMPLETE=words_complete _DTC_WORDS=${(F)before} _DTC_WORD=${(Q)PREFIX} ${words[1]} 2>/dev/null)}"; do
        if [[ $line == :files ]]; then
            _files
            return
        fi
        [[ -n $line ]] && described+=("${${${line//:/\\:}/$'\t'/:}%:}")
    done
    _describe dtc described
}
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
    _dtc "$@"
else
    compdef _dtc dtc
fi
"""
_FISH = r"""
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
"""
_POWERSHELL = r"""
Register-ArgumentCompleter -Native -CommandName dtc, dtc.exe -ScriptBlock {
    param($wordToComplete, $commandAst, $cursorPosition)
    $words = @($commandAst.CommandElements | Select-Object -Skip 1 |
        Where-Object { $_.Extent.EndOffset -lt $cursorPosition } | ForEach-Object { $_.Extent.Text })
    $env:_DTC_COMPLETE = 'words_complete'
    $env:_DTC_WORDS = $words -join "`n"
    $env:_DTC_WORD = $wordToComplete
    try {
        $lines = @(& $commandAst.GetCommandName() 2>$null)
    } finally {
        $env:_DTC_COMPLETE = $env:_DTC_WORDS = $env:_DTC_WORD = $null
    }
    foreach ($line in $lines | Where-Object { $_ -and $_ -ne ':files' }) {
        $word, $description = $line -split "`t", 2
        if (-not $description) { $description = $word }
        $text = $word
        if ($word -match '[^\w./-]') { $text = "'" + $word.Replace("'", "''") + "'" }
        [System.Management.Automation.CompletionResult]::new($text, $word, 'ParameterValue', $description)
    }
}
"""
SCRIPTS = {
    "bash": ("dtc.bash", _BASH.lstrip()),
    "zsh": ("_dtc", _ZSH.lstrip()),
    "fish": ("dtc.fish", _FISH.lstrip()),
    "powershell": ("dtc.ps1", _POWERSHELL.lstrip()),
}
"""Each shell's file name and script."""


@command(
    'eval "$(dtc completion bash)"',
    "dtc completion fish > ~/.config/fish/completions/dtc.fish",
    "dtc completion powershell | Out-String | Invoke-Expression",
)
@click.argument("shell", type=click.Choice(list(SCRIPTS), case_sensitive=False))
def completion(shell: str) -> None:
    """Print the tab completion script for a shell."""
    _, script = SCRIPTS[shell]
    click.echo(script, nl=False)


def complete(root: click.Command) -> int:
    """Print the completions that one of the scripts asks for, and return the exit code."""
    from click.shell_completion import ShellComplete, add_completion_class, shell_complete

    class Words(ShellComplete):
        name = "words"

        def get_completion_args(self) -> tuple[list[str], str]:
            before = os.environ.get("_DTC_WORDS", "").split("\n")
            return list(filter(None, before)), os.environ.get("_DTC_WORD", "")

        def format_completion(self, item: "CompletionItem") -> str:
            return f"{item.value}\t{item.help or ''}" if item.type == "plain" else ":files"

    add_completion_class(Words)
    return shell_complete(root, {}, "dtc", VARIABLE, os.environ[VARIABLE])
