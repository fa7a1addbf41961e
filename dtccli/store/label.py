"""What a history file says about itself: Parquet metadata, or a JSON file beside a text file."""

from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from dtccli.config.settings import DEMO
from dtccli.errors import FileError
from dtccli.model.prices import format_number
from dtccli.model.series import Series
from dtccli.model.times import Interval, format_micros, parse_time, to_micros

FORMAT_VERSION = 1
VERSION_KEY = "dtc.format_version"


class Label(NamedTuple):
    series: Series
    complete: bool

    def as_metadata(self) -> dict[str, str]:
        series = self.series
        return {
            VERSION_KEY: str(FORMAT_VERSION),
            "dtc.symbol": series.symbol,
            "dtc.interval": str(series.interval),
            "dtc.start": "" if series.start is None else format_micros(series.start),
            "dtc.end": "" if series.end is None else format_micros(series.end),
            "dtc.days": str(series.days or ""),
            "dtc.adjusted": str(series.adjusted).lower(),
            "dtc.price_multiplier": format_number(series.price_multiplier),
            "dtc.tick_size": format_number(series.tick_size),
            "dtc.server": series.server,
            "dtc.demo": str(series.server == DEMO).lower(),
            "dtc.complete": str(self.complete).lower(),
        }

    @classmethod
    def from_metadata(cls, metadata: dict[str, str], path: Path) -> "Label":
        version = metadata.get(VERSION_KEY)
        if version is None:
            raise FileError(
                f"{path} was not written by dtc, so its symbol and interval are unknown"
            )
        if version != str(FORMAT_VERSION):
            raise FileError(f"{path} has format version {version}, which needs a newer dtc")
        try:
            return cls(_series(metadata), metadata["dtc.complete"] == "true")
        except (KeyError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
            raise FileError(f"the description of {path} is damaged: {error}") from None


def _series(metadata: dict[str, str]) -> Series:
    def moment(key: str) -> int | None:
        return to_micros(parse_time(metadata[key])) if metadata[key] else None

    def number(key: str) -> Decimal | None:
        return Decimal(metadata[key]) if metadata[key] else None

    return Series(
        symbol=metadata["dtc.symbol"],
        interval=Interval.parse(metadata["dtc.interval"]),
        start=moment("dtc.start"),
        end=moment("dtc.end"),
        days=int(metadata["dtc.days"] or 0) or None,
        adjusted=metadata["dtc.adjusted"] == "true",
        price_multiplier=number("dtc.price_multiplier"),
        tick_size=number("dtc.tick_size"),
        server=metadata["dtc.server"],
    )
