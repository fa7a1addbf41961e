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
