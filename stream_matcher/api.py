"""The Python API: read a market, plan it, and decide impressions with no Kafka.

The layers below hold markets and plans as plain data. Here they get their files, and the matcher
gets its clock. Users import these names from `stream_matcher`.
"""

from collections.abc import Mapping
from datetime import UTC, datetime
from os import PathLike
from typing import Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.limits import MAX_PERIOD
from stream_matcher.logs.mapping import READERS, read_attributes
from stream_matcher.market import model
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import OPTIONAL_NUMBERS, Impressions, as_column
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan import model as plan_model
from stream_matcher.planning import planner
from stream_matcher.planning.storage import read_plan, write_plan
from stream_matcher.sheets.reading import read_market
from stream_matcher.tables.columns import closest
from stream_matcher.tables.options import FileOptions
from stream_matcher.times.grammar import NO_TIME, parse_time

Public = TypeVar("Public")


class Market(model.Market):
    """Advertisers, types of impression, the edges between them, and a forecast.

    Make one with `Market.read`. It does not change afterwards.

    Attributes:
        name: The name that impressions and decisions give for this market.
        advertisers: The advertisers' ids, sorted.
        types: The types' ids, sorted.
        capacity: An array of the matches that each advertiser takes in a period.
        rate: An array of the impressions of each type that are expected in a period.
    """

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        columns: Mapping[str, str] | None = None,
        type_separator: str = "/",
        no_header: bool = False,
        sheet: str | None = None,
        percent: bool | None = None,
        dates: str | None = None,
    ) -> Self:
        """Read a market from its files. An option that is None is worked out from them.

        Args:
            path: The market's folder, a workbook, or a lone table of edges.
            encoding: The files' text encoding, such as `"cp1252"`.
            delimiter: The character between cells.
            decimal: The decimal mark.
            columns: The files' own name for a field, such as `{"advertiser": "Campaign"}`.
                A number is a position, from 1. `+` builds an id from several columns.
            type_separator: What stands between the parts of such an id.
            no_header: The first row of each table is data.
            sheet: The sheet that has the edges, in a workbook that has several.
            percent: Whether a probability with no `%` sign is in per cent.
            dates: How to read the dates of flights: `"dmy"`, `"mdy"` or a `strptime` pattern.

        Returns:
            The market. Anything that looks like a mistake but can be read is logged as a warning.

        Raises:
            InputError: A file is missing or wrong, or an option is. The message names the place.
        """
        options = FileOptions(
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            columns=columns or {},
            type_separator=type_separator,
            no_header=no_header,
            sheet=sheet,
            percent=percent,
            dates=dates,
        )
        return _as(cls, read_market(path, options))


class Plan(plan_model.Plan):
    """A market, with the guidance by which its impressions are decided.

    Make one with `plan` or `Plan.read`. It does not change afterwards.

    Attributes:
        market: The market that was planned.
        policy: The policy that decides. For `auto` and `paper`, it is the one that they chose.
        lp_value: The value of the linear program, which bounds what a period earns on average.
        guarantee: The share of `lp_value` that the policy is proved to earn on average if the
            forecast is right, or None if nothing is proved.
        floor: The share to hold the plan to. It is `guarantee`, or for `auto` the best guarantee
            among the policies that it compared.
        hash: The name of the plan in decisions. It covers everything but the market's name.
    """

    market: Market

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        """Read a plan that `Plan.write` or `stream-matcher plan --out` wrote.

        Args:
            path: The plan's file.

        Returns:
            The plan, with the hash and the decisions that it had when it was written.

        Raises:
            InputError: The file cannot be read, is corrupt, or comes from a newer release.
        """
        stored = read_plan(path)
        return _as(cls, stored, market=_as(Market, stored.market))

    def write(self, path: str | PathLike[str]) -> None:
        """Write the plan to a file. If that fails, an older file stays as it was.

        Args:
            path: The file to make or replace. Missing folders are made.

        Raises:
            InputError: The file cannot be made.
            OSError: Writing fails midway, as on a full disk.
        """
        write_plan(self, path)


def plan(
    market: Market, policy: str = planner.DEFAULT_POLICY, seed: int = 0, backfill: bool = False
) -> Plan:
    """Solve a market's linear program, and turn the solution into a policy's guidance.

    The paper's policies start from this linear program, to which most of them add constraints::

        maximize    Σ w·p·f      over the edges
        subject to  Σ f ≤ r      at each type
                    Σ p·f ≤ b    at each advertiser
                    Σ w·p·f ≤ B  at each advertiser with a budget B
                    f ≥ 0

    An edge has a weight w and a probability p, a type has a rate r, and an advertiser has a
    capacity b. The solution f is the number of offers to expect on each edge in a period.

    Args:
        market: The market, from `Market.read`.
        policy: A policy's name. `"auto"` simulates those that fit and takes the one that earns
            most. `"paper"` takes the one with the best guarantee. The paper's policies, with their
            guarantees, are `"vw"` (0.7299), `"ew"` (0.704), `"sm-uniform"` (0.702), `"ew-eta"`
            (0.7), `"ew0"` (0.688) and `"sm"` (1 − 1/e). `"price"`, `"greedy"` and `"ranking"`
            have none.
        seed: Fixes every random choice, in planning and in deciding. From 0 to 2**63 - 1.
        backfill: Give an impression that the policy declines to the best advertiser with room.
            Where that could earn less, the plan has no guarantee.

    Returns:
        The plan. The same arguments give the same plan, byte for byte, under the same releases of
        stream-matcher, NumPy and SciPy.

    Raises:
        InputError: The policy is unknown or does not fit the market, or the seed is out of range.
        TypeError: `market` is not a `Market`.

    Notes:
        A guarantee g says that a period earns at least g times `Plan.lp_value` on average, if the
        period is long and its impressions are drawn independently from the forecast.

        A warning is logged if the policy needs whole rates and the market's must be rounded, and
        if the policy that `"auto"` chose falls short of `Plan.floor` in simulation.

    References:
        Brubach, Sankararaman, Srinivasan and Xu, *Online Stochastic Matching: New Algorithms and
        Bounds*, July 2019. docs/explanation/algorithms.md relates its sections to the policies.

    Examples:
        >>> made = plan(Market.read("examples/news"), policy="sm")
        >>> made.policy, round(made.guarantee, 3)
        ('sm', 0.632)
    """
    return _as(Plan, planner.plan(market, policy, seed, backfill))


class Matcher:
    """Decides impressions one at a time, as `stream-matcher replay` would.

    It keeps the period's spend in memory, and draws outcomes from the plan's seed. Use it from one
    thread.

    Args:
        plan: The plan to follow, from `plan` or `Plan.read`.
    """

    def __init__(self, plan: Plan) -> None:
        self._allocator = Allocator(plan)
        self._count = 0

    def decide(
        self,
        type: str | None = None,
        *,
        id: str | None = None,
        time: str | float | datetime | None = None,
        period: int | None = None,
        **fields: Any,
    ) -> Decision:
        """Decide one impression, and spend the capacity if it is matched.

        Args:
            type: The impression's type. One that the market lacks is `unmatched`. In a market
                with `attributes`, give those in its place, or else their values joined by `/`.
            id: The impression's id. The default is its number, from 1. In a market with `dedupe`,
                an id that is given again within that time is `unmatched`, as a `duplicate`.
            time: ISO 8601, an epoch time or a datetime. With no offset, it is in the market's
                timezone. The default is now.
            period: The period's number, for a market with no period length. The default is the
                current period.
            **fields: Its other fields, such as `country="US"`. As in a worker, those that the
                market has no use for are ignored.

        Returns:
            The decision.

        Raises:
            InputError: An argument has the wrong type or cannot be read, or the name of a field
                looks like a slip for an attribute's. Nothing has changed.
        """
        if id is not None and not isinstance(id, str):
            raise InputError(f"id must be text, not {id!r}")
        if period is not None and not _is_period(period):
            raise InputError(f"period must be a whole number within ±2^62, not {period!r}")
        fields["period"] = None if period is None else int(period)
        impression = Impressions.of(
            types=[self._type(type, fields)],
            ids=[str(self._count + 1) if id is None else id],
            has_id=np.array([id is not None]),
            time_ms=self._time_ms(time),
            **_optional_numbers(fields),
        )
        self._count += 1
        (decision,) = self._allocator.decide(impression)
        return decision

    def switch(self, plan: Plan) -> None:
        """Go on under another plan. The period's spend carries over, by advertiser id.

        Args:
            plan: The plan to follow from now on. The one in use changes nothing.
        """
        if plan.hash != self._allocator.plan.hash:
            old, self._allocator = self._allocator, Allocator(plan)
            self._allocator.continue_from(old)

    def _type(self, given: str | None, fields: dict[str, Any]) -> str:
        targeting = self._allocator.plan.market.targeting
        if isinstance(given, str):
            return given
        if given is not None or targeting is None:
            raise InputError(f"type must be text, not {given!r}")
        missing = [name for name in targeting.attributes if name not in fields]
        for name in fields.keys() - {*targeting.attributes, *OPTIONAL_NUMBERS}:
            if meant := closest(name, missing):  # a rule with `!` would take the impression
                raise InputError(f"the market has no attribute {name!r}. Should it be {meant!r}?")
        try:
            if (values := read_attributes(fields, targeting.attributes)) is None:
                raise ValueError(
                    f"give a type, or the attributes {', '.join(targeting.attributes)}"
                )
            return targeting.join(values)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _time_ms(self, time: str | float | datetime | None) -> int:
        settings = self._allocator.plan.market.settings
        if time is None:
            needs_time = settings.period_ms or settings.dedupe_ms
            return parse_time(datetime.now(UTC)) if needs_time else NO_TIME
        try:
            return parse_time(time, ZoneInfo(settings.timezone))
        except TypeError:
            raise InputError(f"time must be text, a number or a datetime, not {time!r}") from None
        except ValueError as error:
            raise InputError(f"time {error}") from None


def _optional_numbers(fields: Mapping[str, Any]) -> dict[str, Any]:
    numbers = {}
    for name in OPTIONAL_NUMBERS:
        try:
            numbers[name] = as_column(name, [READERS[name](fields.get(name))])
        except ValueError as error:
            raise InputError(f"{name} {fields[name]!r} {error}") from None
    return numbers


def _is_period(value: int) -> bool:
    try:
        return abs(value) <= MAX_PERIOD and value == int(value)
    except TypeError:
        return False


def _as(kind: type[Public], data: object, **changes: object) -> Public:
    """The same data under its public class, with what it has cached, such as a stored hash."""
    public = object.__new__(kind)
    vars(public).update(vars(data), **changes)
    return public
