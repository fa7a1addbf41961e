"""Slips in the symbols of `dtc history`, answered with the command that was meant."""

import re
from collections.abc import Sequence

import click

from dtccli.config.commandline import command_line, server_flags
from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput
from dtccli.model.times import Interval
from dtccli.store.history.destination import is_dataset


def refuse_slips(
    settings: Settings, typed: Sequence[str], interval: str | None, out: str | None
) -> None:
    symbols = [part for word in typed for part in re.split(r" *, *", word) if part]
    causes = ["symbols take spaces between them, not commas"] * any("," in word for word in typed)
    to_dataset = bool(out and is_dataset(out))
    # TICK and 1D may be symbols, where nothing else is wrong with the line.
    doubtful = len(symbols) == 1 or to_dataset
    lengths = [each for each in symbols if _is_interval(each) and (each.islower() or not doubtful)]
    if lengths and interval is None:
        symbols.remove(interval := lengths[-1])
        causes.append(f"{interval} is an interval, not a symbol")
    if causes:
        meant: dict[str, object] = {"interval": interval}
        if len(symbols) > 1 and not to_dataset:
            meant["out"] = "data/"
        line = command_line(*server_flags(settings), "history", *symbols, *_own_flags(meant))
        raise InvalidInput(f"{'; '.join(causes)}. Did you mean `{line}`?")


def _is_interval(word: str) -> bool:
    try:
        Interval.parse(word)
    except InvalidInput:
        return False
    return True


def _own_flags(changes: dict[str, object]) -> list[str]:
    context = click.get_current_context()
    values = context.params | changes
    words = []
    for option in context.command.params:
        if isinstance(option, click.Option) and (value := values.get(option.name or "")):
            flag = max(option.opts, key=len)
            words += [flag] if value is True else [flag, str(getattr(value, "name", value))]
    return words
