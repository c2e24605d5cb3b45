"""Decides what a log's whole numbers are: epoch times, or dates such as 2026030109.

One value often reads both ways, so the first rows of the log decide together.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from stream_matcher.tables.rows import Cell, Rows
from stream_matcher.tables.text import quoted
from stream_matcher.times.grammar import format_time, parse_time, read_stamp

_SAMPLE = 500  # distinct values
_WHOLE = re.compile(r"'?(\d{1,20})(?:[.,]0*)?", re.ASCII)
_STAMPS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}
# These are never chosen for the user, since too much else looks like them.
_RIVALS = {
    6: ("%y%m%d", "%Y%m"),
    8: ("%y%m%d%H", "%d%m%Y", "%m%d%Y"),
    10: ("%y%m%d%H%M",),
    12: ("%y%m%d%H%M%S",),
}
_LIKELY_EPOCH_S = range(10**9, 2 * 10**9)  # the years 2001 to 2033
_LIKELY_YEARS = range(1990, 2050)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Digits:
    """How to read a whole number. With neither field set, each is read as on Kafka."""

    stamp_length: int | None = None  # a number of this length must be a date
    is_epoch: bool = False

    @property
    def pattern(self) -> str:
        return _STAMPS.get(self.stamp_length or 0, "")


def whole_digits(cell: Cell) -> str | None:
    """The digits of a whole number, also as pandas writes one: `20260301.0`."""
    match = _WHOLE.fullmatch(str(cell).strip())
    return match[1] if match else None


def settle_digits(rows: Rows) -> Digits:
    """What the times of a log's first rows are. Warns if another reading fits them all too."""
    cells = [cell for cell in dict.fromkeys(rows.cells["time"]) if cell != ""]
    sample = cells[:: 1 + len(cells) // _SAMPLE]
    numbers = [digits for cell in sample if (digits := whole_digits(cell))]
    if not numbers or len(numbers) < len(sample):
        return Digits()
    lengths = set(map(len, numbers))
    length = max(lengths)
    stamps = [digits for digits in numbers if len(digits) == length and read_stamp(digits)]
    if length == 10:  # which is also the length of today's epoch seconds
        is_stamp = len(stamps) == len(numbers)
    else:
        is_stamp = length in _STAMPS and 2 * len(stamps) >= len(numbers)
    rival = next((p for p in _RIVALS.get(length, ()) if _fits_all(p, numbers)), None)
    if is_stamp:
        if other := "epoch" if length == 10 else rival:
            _warn(rows, numbers[0], str(read_stamp(stamps[0])), _STAMPS[length], other)
        return Digits(stamp_length=length)
    if lengths == {8} and isinstance(sample[0], str) and sample[0].isdigit():
        return Digits()  # as text, eight digits are ISO 8601 or nothing
    if rival and int(numbers[0]) not in _LIKELY_EPOCH_S:
        _warn(rows, numbers[0], format_time(parse_time(numbers[0], stamps=False)), "epoch", rival)
    return Digits(is_epoch=length <= 8)  # a clock that started at 0 will pass 20260301


def _fits_all(pattern: str, numbers: Sequence[str]) -> bool:
    try:
        moments = [datetime.strptime(digits, pattern) for digits in numbers]
    except ValueError:
        return False
    pairs = zip(moments, numbers, strict=True)
    return all(m.year in _LIKELY_YEARS and m.strftime(pattern) == digits for m, digits in pairs)


def _warn(rows: Rows, digits: str, reading: str, chosen: str, other: str) -> None:
    logger.warning(
        "%s: the time %s is read as %s. If that is wrong, pass --dates %s, or else --dates %s",
        rows.origin,
        quoted(digits),
        reading,
        other,
        chosen,
    )
