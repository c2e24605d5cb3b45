"""What a user can say about their files, where the files themselves leave it open."""

import codecs
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

from stream_matcher.errors import InputError

DATE_STYLES = ("dmy", "mdy", "epoch", "spreadsheet")

# Those of C's `strptime` that Python's lacks.
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}


@dataclass(frozen=True)
class FileOptions:
    """Whatever is None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: str | None = None  # one of `DATE_STYLES`, or a pattern for `strptime`
    # A field's column, by its name or its position from 1. "+" joins several, and "" is none.
    columns: Mapping[str, str] = field(default_factory=dict)
    type_separator: str = "/"
    log_market: str | None = None  # the market to take from a log that has several
    no_header: bool = False
    percent: bool | None = None  # whether a probability with no % sign is in per cent
    sheet: str | None = None  # the one to take from a workbook that has several

    def __post_init__(self) -> None:
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise InputError(f"--encoding {self.encoding!r} is unknown. Try one like cp1252")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"--delimiter {self.delimiter!r} must be one character, and no quote")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r} is neither a point nor a comma")
        if self.dates not in (None, *DATE_STYLES) and not _is_date_pattern(self.date_pattern):
            raise InputError(
                f"--dates {self.dates!r} is not {', '.join(DATE_STYLES)} or a strptime pattern "
                "with a year, such as %y%m%d%H"
            )

    def spellings(self, fields: Collection[str]) -> dict[str, list[str]]:
        """The column of each of these fields that is mapped, or none if it is to be ignored."""
        mapped = ((name, spelling) for name, spelling in self.columns.items() if name in fields)
        return {name: [spelling] if spelling else [] for name, spelling in mapped}

    @property
    def date_pattern(self) -> str:
        """`dates` as Python's `strptime` takes it, or "" if it is no pattern."""
        if self.dates is None or self.dates in DATE_STYLES:
            return ""
        return re.sub("%-?(.)", lambda m: _SHORTHANDS.get(f"%{m[1]}", f"%{m[1]}"), self.dates)


def _is_date_pattern(pattern: str) -> bool:
    moment = datetime(2026, 3, 14, tzinfo=UTC)
    try:
        return datetime.strptime(moment.strftime(pattern), pattern).year == moment.year
    except (ValueError, re.error):
        return False


def _is_encoding(name: str) -> bool:
    try:
        b"\0\0\0\0".decode(name, "ignore")  # also refuses codecs that do not make text
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError):
        return False
    return True


DETECT = FileOptions()
