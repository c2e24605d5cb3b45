"""`stream-matcher estimate`"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.inputs import check_outputs, file_and_log_options, length_ms, reading_log
from stream_matcher.cli.output import print_json, say
from stream_matcher.errors import InputError
from stream_matcher.options.common import json_option
from stream_matcher.sheets.folder import REPLACED_FILES
from stream_matcher.tables.options import FileOptions

if TYPE_CHECKING:
    from stream_matcher.evaluation.estimate import Estimate
    from stream_matcher.market.model import Market

_PATH = click.Path(path_type=Path)


@click.command("estimate")
@click.argument("source", metavar="MARKET", type=_PATH)
@click.argument("log", type=_PATH)
@click.option("--out", type=_PATH, metavar="DIR", required=True, help="The folder for the copy.")
@click.option(
    "--period",
    "period_ms",
    metavar="LENGTH",
    callback=length_ms,
    help="Give the copy this period length, such as 1d.  [default: the market's]",
)
@click.option(
    "--slices",
    type=click.IntRange(1, 10_080),
    metavar="N",
    help="The rows of the profile.  [default: 24, or one for each hour of 2 to 7 days]",
)
@click.option(
    "--whole-periods",
    is_flag=True,
    help="Count the first and last periods even if the log seems to cover only part of them.",
)
@click.option("--force", is_flag=True, help="Replace an edited copy or another market in DIR.")
@json_option
@file_and_log_options
def command(
    source: Path,
    log: Path,
    out: Path,
    period_ms: int | None,
    slices: int | None,
    whole_periods: bool,
    force: bool,
    as_json: bool,
    files: FileOptions,
) -> None:
    """Copy a market, with its rates, profile and history taken from a log."""
    from stream_matcher.evaluation.estimate import estimate
    from stream_matcher.sheets.copies import find_edits, with_receipt
    from stream_matcher.sheets.folder import holds_market
    from stream_matcher.sheets.reading import read_market, read_name_and_settings
    from stream_matcher.sheets.writing import market_files, write_files

    check_outputs([out, *(out / name for name in REPLACED_FILES)], inputs=[source, log])
    market = read_market(source, files, with_forecast=False)
    if not force and holds_market(out):
        other_name, _ = read_name_and_settings(out)
        if other_name != market.name:
            raise InputError(f"{out} holds the market {other_name!r}: pass --force to replace it")
    if period_ms not in (None, market.settings.period_ms):
        settings = replace(market.settings, period_ms=period_ms)
        market = replace(market, settings=settings, profile=market.profile[:0])
    with reading_log("Counting", log, market, files, keep_counts=True) as batches:
        result = estimate(market, batches, slices, whole_periods)
    copies = _files_to_copy(source, market, files)
    contents = market_files(result.market, out, result.rates, result.history, copies)
    if not force and (edited := find_edits(out, contents)):
        raise InputError(
            f"{out} may have edits that a new copy would undo, in {' and '.join(edited)}. To keep "
            f"them, make them in {source} too, or estimate from {out} into another folder. To "
            "drop them, pass --force"
        )
    write_files(out, with_receipt(contents))
    if as_json:
        print_json(_as_json(result, out))
    else:
        _print(result, out)


def _files_to_copy(source: Path, market: Market, options: FileOptions) -> dict[str, Path]:
    """Copies keep the user's other columns, but a file that needs options is written clean."""
    from stream_matcher.sheets.folder import find_files
    from stream_matcher.sheets.tables import SHEET_FIELDS, columns_of_edges

    is_mapped = not options.columns.keys().isdisjoint(SHEET_FIELDS)
    spelling = (
        options.encoding,
        options.delimiter,
        options.decimal,
        not market.limits.is_plain and options.dates,
    )
    is_mapped |= not options.columns.keys().isdisjoint(market.settings.attributes)
    if is_mapped or any(spelling) or options.no_header or options.percent:
        return {}
    files = find_files(source)
    tables = {part: files[part] for part in ("edges", "advertisers") if part in files}
    plain = {
        part: path
        for part, path in tables.items()
        if path.suffix.lower() == ".csv" and path.is_file()
    }
    if "edges" in plain and "rate" in columns_of_edges(
        plain["edges"], options, market.settings.attributes
    ):
        del plain["edges"]  # its old rates would contradict the new ones
    if plain != tables and market.has_campaigns:
        return {}  # limits may stand in either table, so one cannot be rewritten alone
    is_sheet = source.is_dir() and files["edges"].name.lower() == "campaigns.csv"
    names = {
        "edges": "campaigns.csv" if is_sheet else "edges.csv",
        "advertisers": "advertisers.csv",
    }
    return {names[part]: path for part, path in plain.items()}


def _as_json(result: Estimate, out: Path) -> dict[str, object]:
    market = result.market
    rows = len(result.history.types) if result.history else 0
    counts = {name: value for name, value in vars(result).items() if isinstance(value, int | float)}
    return {
        "market": market.name,
        "out": str(out),
        "rate": sum(result.rates.values()),
        "history_rows": rows,
        **counts,
    }


def _print(result: Estimate, out: Path) -> None:
    market = result.market
    profile = f" and a profile of {len(market.profile)} slices" if result.has_new_profile else ""
    say(f"Wrote {market.name} to {out}, with rates for {len(result.rates):,} types{profile}.")
    say(
        f"It expects {sum(result.rates.values()):,.1f} impressions in a period, "
        f"from {result.impressions:,} in {result.periods:,.6g} of them."
    )
    if result.history:
        say(f"The planner will learn on its history, which has {len(result.history.types):,} rows.")
    notes = {
        "Partial periods at the ends of the log, left out": result.partial_periods,
        "Types that the market lacked, added with no edges": result.new_types,
        "Types that never came, with a rate of 0": result.unseen_types,
    }
    for note, count in notes.items():
        if count:
            say(f"{note}: {count:,}")
    if market.settings.period_ms is None:
        say("A profile needs a period length: see --period.")
