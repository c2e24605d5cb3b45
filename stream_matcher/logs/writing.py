"""Writes impressions as a log that `read_log` reads back unchanged."""

from os import PathLike
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impressions
from stream_matcher.market.targeting import SEPARATOR
from stream_matcher.tables.cells.ids import escape
from stream_matcher.tables.output import create, csv_bytes, packed_for

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


class LogWriter:
    """JSON Lines or CSV, gzipped or not, by the name. The file is whole after every batch."""

    def __init__(self, path: str | PathLike[str], attributes: tuple[str, ...] = ()) -> None:
        """With `attributes`, a CSV file has those columns in place of `type`, which joins them."""
        self._attributes = attributes
        self._path = Path(path)
        self._is_json = self._path.name.lower().removesuffix(".gz").endswith(_JSON_SUFFIXES)
        self._file = create(self._path)
        header = ("id", "type", "time", *OPTIONAL_NUMBERS)
        if attributes:
            header = ("id", "time", *attributes)
        self._append(b"" if self._is_json else csv_bytes([header]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def write(self, batch: Impressions) -> None:
        moments = np.datetime_as_string(batch.times_ms.astype("datetime64[ms]"), timezone="UTC")
        times = [None if text == "NaT" else text for text in moments.tolist()]  # NO_TIME is NaT
        if self._is_json:
            self._append(msgspec.json.Encoder().encode_lines(batch.events(times)))
        elif self._attributes:
            values = ([escape(v) for v in kind.split(SEPARATOR)] for kind in batch.types)
            lines = zip(map(escape, batch.ids), times, values, strict=True)
            self._append(csv_bytes([name, time, *own] for name, time, own in lines))
        else:
            ids, types = map(escape, batch.ids), map(escape, batch.types)
            numbers = map(batch.optional, OPTIONAL_NUMBERS)
            self._append(csv_bytes(zip(ids, types, times, *numbers, strict=True)))

    def _append(self, data: bytes) -> None:
        self._file.write(packed_for(self._path, data))
        self._file.flush()
