"""Writes a market's files, so that they read back as the same market."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import numpy as np

from stream_matcher.market.files.ids import escape
from stream_matcher.market.files.output import csv_bytes, replacing
from stream_matcher.market.model import Market
from stream_matcher.market.settings_file import format_settings
from stream_matcher.numerics.arrays import Floats


def write_market(
    market: Market, folder: str | PathLike[str], copies: Mapping[str, Path] | None = None
) -> None:
    """Replace the market in a folder. `copies` names files to take from elsewhere as they are."""
    folder = Path(folder)
    advertisers = np.array(list(map(escape, market.advertisers)), dtype=object)
    types = np.array(list(map(escape, market.types)), dtype=object)
    edges = {
        "advertiser": advertisers[market.edge_advertiser].tolist(),
        "type": types[market.edge_type].tolist(),
        "weight": _numbers(market.weight),
    }
    if (market.probability < 1).any():
        edges["probability"] = _numbers(market.probability)
    name = None if market.name == folder.absolute().name else market.name
    files = {
        "edges.csv": _table(edges),
        "types.csv": _table({"type": types.tolist(), "rate": _numbers(market.rate)}),
        "advertisers.csv": _table(
            {"advertiser": advertisers.tolist(), "capacity": market.capacity.tolist()}
        ),
        "profile.csv": _table({"share": _numbers(market.profile)}) if len(market.profile) else b"",
        "market.toml": format_settings(name, market.settings).encode(),
    }
    files |= {file_name: path.read_bytes() for file_name, path in (copies or {}).items()}
    with ExitStack() as drafts:  # no file is replaced until all are written
        for file_name in filter(files.get, files):
            drafts.enter_context(replacing(folder / file_name)).write(files[file_name])
    for file_name in (file_name for file_name, content in files.items() if not content):
        (folder / file_name).unlink(missing_ok=True)


def _table(columns: Mapping[str, Sequence[object]]) -> bytes:
    return csv_bytes([list(columns), *zip(*columns.values(), strict=True)])


def _numbers(values: Floats) -> list[float | int]:
    return [int(value) if value.is_integer() else value for value in values.tolist()]
