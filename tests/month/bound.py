"""The month's LP: the most that could be earned by one who knew all traffic and edits beforehand.

It shares no code with the product. Each impression is sold under the sheet that stood when it came.
An offer earns and spends its expected value, and holds nothing. Spend is held to the highest level
that the limits and their pace could have let it reach by then, so a cut takes nothing back, and a
raise gives nothing early.
"""

from collections import Counter
from dataclasses import replace
from itertools import groupby
from math import inf

from scipy.optimize import linprog
from scipy.sparse import coo_array

from tests.month.story import DOUBLING, SHARES, ZONE
from tests.sheet_audit import Campaign, read_sheet

_SLACK = 1e-6


def best_value(shifts):
    return -_program_of(shifts).solve().fun


def best_value_without_foresight(shifts):
    """Until the doubling, it sells as the LP would if there were none. That is no upper bound."""
    before = [shift for shift in shifts if shift.day < DOUBLING]
    halved = [replace(each, impressions=each.impressions[::2]) for each in shifts[len(before) :]]
    sold = _program_of(before + halved).solve().x[: _program_of(before).size]
    return -_program_of(shifts).solve(first_values=sold).fun


def _program_of(shifts):
    """Its variables are in order of time."""
    program, levels = _Program(), {}
    for (day, sheet), group in groupby(shifts, lambda shift: (shift.day, shift.sheet)):
        alike, rows_of = list(group), read_sheet(sheet)
        traffic = Counter(each.type for shift in alike for each in shift.impressions)
        sales = {type: {program.variable(): 1} for type in traffic}  # that one is the unsold
        for row in alike[0].rows:
            campaign = Campaign(rows_of[row.advertiser], ZONE)
            if not campaign.start <= alike[0].impressions[0].moment < campaign.end:
                continue
            costs = {}
            for type, sold in sales.items():
                if bid := campaign.bid(dict(zip(SHARES, type.split("/"), strict=True))):
                    price, probability = map(float, bid)
                    sold[offers := program.variable(value=price * probability)] = 1
                    costs[offers] = probability * (price if "budget" in row.limit else 1)
            account = row.customer, row.flight if row.end else day
            level = levels.setdefault(account, _Level())
            level.add(program, costs, level.allowed(campaign, row.limit, day))
        for type, sold in sales.items():
            program.equation(sold, traffic[type])
    return program


class _Level:
    """The spend toward one limit so far."""

    def __init__(self):
        self._variable, self._most, self._day, self._most_before_day = None, 0, None, 0

    def allowed(self, campaign, limit, day):
        if day != self._day:
            self._day, self._most_before_day = day, self._most
        if not limit.startswith("total_"):
            return campaign.limit(limit)
        limit = limit.removeprefix("total_")
        return campaign.pace(limit, self._most_before_day, day.toordinal(), _day_number)

    def add(self, program, costs, allowed):
        self._most = max(self._most, float(allowed))
        earlier = {} if self._variable is None else {self._variable: 1}
        self._variable = program.variable(most=self._most)
        program.equation(costs | earlier | {self._variable: -1}, 0)


def _day_number(moment):
    return moment.astimezone(ZONE).toordinal()


class _Program:
    def __init__(self):
        self._costs, self._bounds, self._cells, self._sides = [], [], [], []

    @property
    def size(self):
        return len(self._costs)

    def variable(self, value=0, most=inf):
        self._costs.append(-value)
        self._bounds.append((0, most))
        return self.size - 1

    def equation(self, factors, side):
        self._cells += [(factor, len(self._sides), at) for at, factor in factors.items()]
        self._sides.append(side)

    def solve(self, first_values=()):
        factors, *places = zip(*self._cells, strict=True)
        matrix = coo_array((factors, places), shape=(len(self._sides), self.size))
        bounds = [(max(0, x - _SLACK), x + _SLACK) for x in first_values]
        bounds += self._bounds[len(bounds) :]
        result = linprog(self._costs, A_eq=matrix, b_eq=self._sides, bounds=bounds)
        assert result.success, result.message
        return result
