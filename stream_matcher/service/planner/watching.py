"""Watches a market's files, and reads them once a change seems to be complete.

A file that is cut off may still parse, so each is also held against the way that it ended before.
"""

import hashlib
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.market.model import Market, Settings
from stream_matcher.service.clock import now_ms
from stream_matcher.service.formats.job_notes import Ending
from stream_matcher.sheets.folder import find_files

SETTLE_S = 2  # without a change, before the files are read
SHORTENED_SETTLE_S = 20  # the same, if one has lost its end. A person may have meant that
_TEXT_SUFFIXES = (".csv", ".tsv", ".toml")
_LINE_ENDS = (b"\n", b"\r", b"\n\0")  # the last is UTF-16's


Endings = dict[str, Ending]  # by the file's name


class Sheet(NamedTuple):
    """One complete version of the files."""

    market: Market
    terms: str  # see `digest_terms`
    content: str  # a digest of the files
    endings: Endings
    changed_ms: int


class SheetWatch:
    """Call `poll` a few times in `SETTLE_S`. Content counts, since a link may be swapped."""

    def __init__(self, path: Path, read: Callable[[], Market]) -> None:
        self.sheet: Sheet | None = None  # None while the files are changing, or are no use
        self.problem: str | None = None
        self._path, self._read = path, read
        self._good: Endings = {}  # of the last version that was taken
        self._content, self._changed_s, self._is_judged = "", 0.0, False
        self._changed_ms = self._polled_ms = 0  # by the clock

    def compare_with(self, endings: Endings) -> None:
        """Judge the files anew, against a version that an earlier process took."""
        self._good, self.sheet, self._is_judged = endings, None, False

    def poll(self) -> None:
        unchanged_ms, self._polled_ms = self._polled_ms, now_ms()
        content, endings = self._look()
        if content != self._content:
            self._changed_ms = max(unchanged_ms, self._last_saved_ms())
            self._content, self._changed_s = content, time.monotonic()
            self.sheet, self._is_judged = None, False
        still_s = time.monotonic() - self._changed_s
        if self._is_judged or still_s < SETTLE_S:
            return
        try:
            self._refuse_cut_lines(endings)
            if endings and still_s < SHORTENED_SETTLE_S and (part := self._shortened(endings)):
                self.problem = (
                    f"{part} has lost its end, so it may be half saved. If it stays so for "
                    f"{SHORTENED_SETTLE_S} s, it is taken as it is"
                )
                return
            market = self._read()
        except Exception as error:  # whatever the files hold, the job lives to see the next ones
            self.problem = str(error) if isinstance(error, InputError | OSError) else repr(error)
        else:
            if self._look()[0] != content:
                return
            self.sheet = Sheet(market, digest_terms(market), content, endings, self._changed_ms)
            self.problem, self._good = None, endings
        self._is_judged = True

    def _look(self) -> tuple[str, Endings]:
        digest, endings = hashlib.sha256(), {}
        try:
            for file in find_files(self._path).values():
                content = file.read_bytes()
                digest.update(b"%a %d\n%s" % (file.name, len(content), content))
                endings[file.name] = _ending(file, content)
        except (InputError, OSError) as error:  # which reading the market will raise too
            return repr(error), {}
        return digest.hexdigest(), endings

    def _last_saved_ms(self) -> int:
        """Not by the time of modification, which a copy can keep."""
        try:
            files = [self._path, *find_files(self._path).values()]
            return max(max(f.stat().st_ctime_ns, f.lstat().st_ctime_ns) for f in files) // 10**6
        except (InputError, OSError):
            return now_ms()

    def _refuse_cut_lines(self, endings: Endings) -> None:
        for name, ending in endings.items():
            if name in self._good and self._good[name].has_line_end and not ending.has_line_end:
                raise InputError(
                    f"{name} no longer ends with a line break, so it may be half saved. "
                    "If it is whole, add one"
                )

    def _shortened(self, endings: Endings) -> str | None:
        for name, old in self._good.items():
            if name not in endings or _may_be_cut(endings[name], old):
                return name
        return None


def _ending(file: Path, content: bytes) -> Ending:
    if file.suffix.lower() not in _TEXT_SUFFIXES:
        return Ending(len(content))  # a packed file that is cut off does not parse
    text = content.rstrip()
    last_line = zlib.crc32(text.rpartition(b"\n")[2])
    return Ending(len(content), text.count(b"\n"), last_line, content.endswith(_LINE_ENDS))


def _may_be_cut(new: Ending, old: Ending) -> bool:
    may_end_in_cell = new.size_bytes < old.size_bytes and not new.has_line_end
    return (may_end_in_cell or new.lines < old.lines) and new.last_line != old.last_line


def digest_terms(market: Market) -> str:
    """Names what a sheet sells, apart from any forecast. A plan's market gives the same name."""
    rules = market.targeting
    if rules:
        targets: object = rules.conditions
        columns: list[np.ndarray] = [rules.advertiser, rules.weight, rules.probability]
    else:
        sold, edge_type = np.unique(market.edge_type, return_inverse=True)
        targets = [market.types[index] for index in sold.tolist()]
        columns = [market.edge_advertiser, edge_type, market.weight, market.probability]
    # Without the defaults, so that a release with a further setting gives the same name.
    settings = sorted(asdict(market.settings).items() - asdict(Settings()).items())
    digest = hashlib.sha256(msgspec.json.encode([settings, market.advertisers, targets]))
    for column in *columns, *market.limits.columns.values():
        digest.update(column.astype("<f8" if column.dtype.kind == "f" else "<i8").tobytes())
    return digest.hexdigest()[:16]
