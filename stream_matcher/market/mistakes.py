"""Warnings of what is allowed in a market's files, but is likely a slip.

Whatever is left out is 1, so without them a misspelt file or id would quietly change the market.
"""

import logging
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from stream_matcher.market.files.columns import Rows, closest, loose_id
from stream_matcher.market.files.options import MARKET_FILES
from stream_matcher.market.files.text import quoted
from stream_matcher.market.model import Settings
from stream_matcher.numerics.arrays import Floats

_TOTALS = ("total", "totals", "sum", "grandtotal")

_warn = logging.getLogger(__name__).warning


def lookalike(folder: Path, part: str) -> str | None:
    """A file that may have been meant for this part, such as `edge.csv` or `edges (1).xlsx`."""
    names = sorted(file.name for file in folder.iterdir() if file.is_file())
    stems = {name: name.lower().partition(".")[0].partition(" ")[0] for name in names}
    return next((name for name in names if closest(stems[name], [part])), None)


def warn_of_ignored_files(path: Path, parts: Collection[str]) -> None:
    if path.is_dir():
        for proper in map(Path, MARKET_FILES):
            if proper.stem not in parts and (name := lookalike(path, proper.stem)):
                _warn("%s is ignored. Should it be %s?", path / name, proper)
    elif path.name == "edges.csv" and path.exists():
        beside = [name for name in MARKET_FILES[1:] if path.with_name(name).exists()]
        if beside:
            _warn("%s is read alone. Pass its folder to use %s", path, ", ".join(beside))


def warn_of_twins(path: Path, field: str, ids: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in ids:
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if twin != name:
            _warn(
                "%s: %s and %s look alike, but are two %ss", path, quoted(twin), quoted(name), field
            )
            return


def warn_of_mismatches(path: Path, field: str, connected: list[str], listed: set[str]) -> None:
    """`connected` has the ids that have edges, and `listed` those in the file at `path`."""
    unlisted = [name for name in connected if name not in listed]
    unconnected = {loose_id(name): name for name in sorted(listed.difference(connected))}
    if total := next((unconnected[word] for word in _TOTALS if word in unconnected), None):
        _warn("%s: %s has no edges. If it is a row of totals, remove it", path, quoted(total))
    if not unlisted:
        return
    example = next((name for name in unlisted if loose_id(name) in unconnected), unlisted[0])
    twin = unconnected.get(loose_id(example))
    _warn(
        "%s lacks %d of the %d %ss that have edges, such as %s, so their %s is 1%s",
        *(path, len(unlisted), len(connected), field, quoted(example)),
        "rate" if field == "type" else "capacity",
        "" if twin is None else f". It has {quoted(twin)}, but ids must match exactly",
    )


def warn_of_gaps(rows: Rows, field: str, values: Floats) -> None:
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps) and field in rows.cells:
        _warn(
            "%s, line %d: the %s is empty, and counts as 1 (%d of %d rows)",
            *(rows.path, rows.lines[gaps[0]], field, len(gaps), len(values)),
        )


def warn_of_profile(rows: Rows, shares: Floats, settings: Settings) -> None:
    if rows.lines[-1] - rows.lines[0] >= len(shares):
        _warn("%s: a line with no share is no slice, so there are %d", rows.path, len(shares))
    if len(shares) > 4 and np.isclose(shares[-1], shares[:-1].sum(), rtol=1e-3):
        _warn("%s: the last share is the sum of the others. If it is a total, remove it", rows.path)
    if settings.period_ms is None:
        _warn("%s has no effect until market.toml sets a period", rows.path)
