"""Writes a market's files, so that they read back as the same market."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import numpy as np

from stream_matcher.limits import MAX_AMOUNT, MAX_CAPACITY
from stream_matcher.logs.history import HistoryRows, encode_history
from stream_matcher.market.limits import NO_END_MS, NO_START_MS, UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.market.money import as_decimal
from stream_matcher.market.targeting import Targeting
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.sheets.folder import HISTORY_FILE
from stream_matcher.sheets.settings_file import format_settings
from stream_matcher.tables.cells.ids import escape
from stream_matcher.tables.cells.numbers import shifted
from stream_matcher.tables.output import csv_bytes, replacing
from stream_matcher.times.grammar import DAY_MS, format_time
from stream_matcher.times.windows import window

Columns = dict[str, Sequence[object]]


def write_market(
    market: Market,
    folder: str | PathLike[str],
    *,
    rates: Mapping[str, float] | None = None,
    history: HistoryRows | None = None,
) -> None:
    """Replace the market in a folder."""
    write_files(Path(folder), market_files(market, Path(folder), rates, history, copies={}))


def market_files(
    market: Market,
    folder: Path,
    rates: Mapping[str, float] | None,
    history: HistoryRows | None,
    copies: Mapping[str, Path],
) -> dict[str, bytes]:
    """What each file is to hold, by its name. One that must not be there is empty.

    `rates` stand in for the market's own, and `copies` names files to take from elsewhere as they
    are. A sheet that is copied holds all that it held, so no `advertisers.csv` is made for it.
    """
    name = None if market.name == folder.absolute().name else market.name
    rates = rates or dict(zip(market.types, market.rate.tolist(), strict=True))
    files = {
        "edges.csv": b"",
        "campaigns.csv": b"",
        "advertisers.csv": b"",
        "types.csv": _table({"type": _ids(rates), "rate": _numbers(np.array([*rates.values()]))}),
        "profile.csv": _table({"share": _numbers(market.profile)}) if len(market.profile) else b"",
        "market.toml": format_settings(name, market.settings).encode(),
        HISTORY_FILE: b"",
    }
    if history is not None:
        is_timed = market.settings.period_ms is not None
        files[HISTORY_FILE] = encode_history(folder / HISTORY_FILE, history, is_timed)
    is_sheet_copied = not copies.keys().isdisjoint(("edges.csv", "campaigns.csv"))
    if market.targeting and not is_sheet_copied:
        files["campaigns.csv"] = _table(_sheet(market, market.targeting))
    elif not is_sheet_copied:
        files["edges.csv"] = _table(_edges(market))
    if not market.targeting and (market.limits.is_plain or not is_sheet_copied):
        files["advertisers.csv"] = _table(
            {"advertiser": _ids(market.advertisers)} | _limits(market)
        )
    return files | {file_name: path.read_bytes() for file_name, path in copies.items()}


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    with ExitStack() as drafts:  # no file is replaced until all are written
        for file_name in filter(files.get, files):
            drafts.enter_context(replacing(folder / file_name)).write(files[file_name])
    for file_name in (file_name for file_name, content in files.items() if not content):
        (folder / file_name).unlink(missing_ok=True)


def _edges(market: Market) -> Columns:
    advertisers, types = (
        np.array(_ids(market.advertisers), object),
        np.array(_ids(market.types), object),
    )
    return {
        "advertiser": advertisers[market.edge_advertiser].tolist(),
        "type": types[market.edge_type].tolist(),
        "weight": _numbers(market.weight),
    } | _probabilities(market.probability)


def _sheet(market: Market, targeting: Targeting) -> Columns:
    owners = targeting.advertiser.tolist()
    by_attribute = zip(targeting.attributes, zip(*targeting.conditions, strict=True), strict=True)
    return (
        {"advertiser": _ids(market.advertisers[owner] for owner in owners)}
        | {
            name: [escape(str(c)) if c.values else "" for c in cells]
            for name, cells in by_attribute
        }
        | _prices(targeting.weight)
        | _probabilities(targeting.probability)
        | {name: [cells[owner] for owner in owners] for name, cells in _limits(market).items()}
    )


def _prices(weight: Floats) -> Columns:
    """As CPMs, if those read back as the very same weights."""
    cpms = [shifted(each, 3) for each in weight.tolist()]
    if [shifted(cpm, -3) for cpm in cpms] == weight.tolist():
        return {"cpm": _numbers(np.array(cpms))}
    return {"weight": _numbers(weight)}


def _probabilities(probability: Floats) -> Columns:
    return {"probability": _numbers(probability)} if (probability < 1).any() else {}


def _limits(market: Market) -> Columns:
    """By advertiser. A column that would be blank is left out."""
    limits, zone = market.limits, market.settings.timezone
    if limits.is_plain:
        return {"capacity": market.capacity.tolist()}

    def amounts(units: Ints) -> list[object]:
        exact = map(as_decimal, units.tolist())
        return [f"{amount:f}" if amount < MAX_AMOUNT else "" for amount in exact]

    def moment(time_ms: int, day_before: bool) -> str:
        if time_ms in (NO_START_MS, NO_END_MS):
            return ""
        is_midnight = window(time_ms, DAY_MS, zone)[0] == time_ms
        return (
            format_time(time_ms - day_before, zone)[:10]
            if is_midnight
            else format_time(time_ms, zone)
        )

    is_limited = (limits.budget < UNLIMITED) | limits.has_flight
    capacities = zip(market.capacity.tolist(), is_limited.tolist(), strict=True)
    columns: Columns = {
        "capacity": [
            n if n < MAX_CAPACITY else "" if has else "Unlimited" for n, has in capacities
        ],
        "budget": amounts(limits.budget),
        "total_capacity": [n if n < UNLIMITED else "" for n in limits.totals[0].tolist()],
        "total_budget": amounts(limits.totals[1]),
        "start": [moment(ms, day_before=False) for ms in limits.start_ms.tolist()],
        "end": [moment(ms, day_before=True) for ms in limits.end_ms.tolist()],
    }
    return {name: cells for name, cells in columns.items() if set(cells) != {""}}


def _ids(names: Iterable[str]) -> list[str]:
    return list(map(escape, names))


def _table(columns: Columns) -> bytes:
    return csv_bytes([list(columns), *zip(*columns.values(), strict=True)])


def _numbers(values: Floats) -> list[float | int]:
    return [int(value) if value.is_integer() else value for value in values.tolist()]
