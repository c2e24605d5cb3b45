"""Reads a sheet's targeting rules, and the forecast of the combinations that they sort."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from stream_matcher.limits import MAX_RULES
from stream_matcher.market.targeting import SEPARATOR, Condition, Targeting
from stream_matcher.sheets.tables import MarketTable
from stream_matcher.tables.rows import Rows
from stream_matcher.tables.text import quoted

logger = logging.getLogger(__name__)


def read_conditions(sheet: Rows, attributes: Sequence[str]) -> list[tuple[Condition, ...]]:
    """Each row's conditions. Raises `InputError`, with the line, for a cell that is none."""
    if len(sheet.lines) > MAX_RULES:
        raise sheet.error(MAX_RULES, f"a sheet with attributes may have up to {MAX_RULES:,} rows")
    columns = []
    for attribute in attributes:
        if attribute not in sheet.cells:
            logger.warning(
                "%s has no column %s, so any value is taken", sheet.origin, quoted(attribute)
            )
        cells = sheet.cells.get(attribute, [None] * len(sheet.lines))
        parsed = {cell: _parse(sheet, attribute, cell) for cell in dict.fromkeys(cells)}
        columns.append([parsed[cell] for cell in cells])
    return list(zip(*columns, strict=True))


def _parse(sheet: Rows, attribute: str, cell: str | None) -> Condition:
    def place() -> str:
        return sheet.place(sheet.cells[attribute].index(cell))

    try:
        condition = Condition.parse(cell)
    except ValueError as error:
        row = sheet.cells[attribute].index(cell)
        raise sheet.error(row, f"the {attribute} {quoted(cell)} {error}") from None
    if cell and "|" not in cell and ("," in cell or ";" in cell):
        logger.warning(
            "%s: the %s %s is one value. For several, put | between them",
            place(),
            attribute,
            quoted(cell),
        )
    return condition


def read_rates(
    market: str, tables: Mapping[str, MarketTable], targeting: Targeting
) -> dict[str, float]:
    """The rate of each combination. Raises `InputError` for a type that is no combination."""
    types = tables["types"]
    if not types.exists:
        logger.warning(
            "the market %r has no forecast, so one impression is expected for each row of its "
            "sheet. `stream-matcher estimate` makes a forecast from a log",
            market,
        )
        return dict.fromkeys(map(targeting.example, range(len(targeting.weight))), 1.0)
    names, rates = types.rows.cells["type"], np.nan_to_num(types.numbers["rate"], nan=1).tolist()
    rate_of = dict(zip(names, rates, strict=True))
    seen: list[set[str]] = [set() for _ in targeting.attributes]
    for row, (name, rate) in enumerate(zip(names, rates, strict=True)):
        if rate_of[name] != rate:
            raise types.rows.error(row, f"the type {quoted(name)} has another rate further down")
        if (values := targeting.split(name)) is None:
            raise types.rows.error(
                row,
                f"the type {quoted(name)} is not {SEPARATOR.join(targeting.attributes)}. If the "
                "attributes have changed, run `stream-matcher estimate` again",
            )
        for known, value in zip(seen, values, strict=True):
            known.add(value)
    _warn_of_misspelt_values(tables["edges"].rows, targeting, seen)
    return rate_of


def _warn_of_misspelt_values(sheet: Rows, targeting: Targeting, seen: list[set[str]]) -> None:
    columns = zip(*targeting.conditions, strict=True)
    for attribute, conditions, known in zip(targeting.attributes, columns, seen, strict=True):
        twins = {value.casefold(): value for value in sorted(known)}
        unseen = {value for condition in conditions for value in condition.values} - known
        if value := next((value for value in sorted(unseen) if value.casefold() in twins), None):
            logger.warning(
                "%s: a rule has the %s %s, and the traffic has %s. Values must match exactly",
                sheet.origin,
                attribute,
                quoted(value),
                quoted(twins[value.casefold()]),
            )
