"""Checks matches against a sheet of campaigns. It shares no code with the product."""

import csv
import io
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal


def read_sheet(text):
    """The rows of each advertiser."""
    sheet = {}
    for row in csv.DictReader(io.StringIO(text)):
        sheet.setdefault(row["advertiser"], []).append(row)
    return sheet


class SheetAudit:
    """Give it each match in order, with the sheet in force. Periods are days, or seconds."""

    def __init__(self, attributes, zone=UTC, period_s=None):
        self.spent = Counter()  # by limit, advertiser, and period or flight's start
        self._attributes, self._zone, self._period_s = attributes, zone, period_s

    def check(self, sheet, decision, moment):
        """Yields what is wrong with a match, whose impression came at this datetime."""
        rows = sheet.get(decision.advertiser, [])
        values = dict(zip(self._attributes, decision.type.split("/"), strict=True))
        prices = [Decimal(row["cpm"]) / 1000 for row in rows if _takes(row, values)]
        if not prices:
            yield f"{decision} is off target"
            return
        if Decimal(repr(decision.value)) != max(prices):
            yield f"{decision} should cost {max(prices)}"
        terms = {name: cell for row in rows for name, cell in row.items() if cell}
        start, end = self._moment(terms.get("start"), 0), self._moment(terms.get("end"), 1)
        if (start and moment < start) or (end and moment >= end):
            yield f"{decision} came at {moment}, out of flight"
        period = self._number(datetime.fromisoformat(decision.period))
        for limit, amount in ("capacity", 1), ("budget", max(prices)):
            self.spent[limit, decision.advertiser, period] += amount
            self.spent[f"total_{limit}", decision.advertiser, start] += amount
            if self.spent[limit, decision.advertiser, period] > Decimal(terms.get(limit, "inf")):
                yield f"{decision} passes its {limit}"
            if total := terms.get(f"total_{limit}"):
                first, last = self._number(start), self._number(end - timedelta(milliseconds=1))
                so_far = self.spent[f"total_{limit}", decision.advertiser, start]
                if so_far * (last - first + 1) > Decimal(total) * (min(period, last) - first + 1):
                    yield f"{decision} is ahead of the pace of its total_{limit}"

    def _moment(self, cell, days_later):
        if cell and "T" not in cell:
            day = date.fromisoformat(cell) + timedelta(days=days_later)
            return datetime.combine(day, time(), self._zone).astimezone(UTC)
        return cell and datetime.fromisoformat(cell)

    def _number(self, moment):
        if self._period_s:
            return int(moment.timestamp() // self._period_s)
        return moment.astimezone(self._zone).toordinal()


def _takes(row, values):
    cells = {name: row[name] for name in values if row[name]}
    return all(
        (values[name] in cell.lstrip("!").split("|")) != cell.startswith("!")
        for name, cell in cells.items()
    )
