"""The Python API: make a market, estimate its traffic, plan it, and decide with no Kafka.

Users import these names from `stream_matcher`. The commands call the same code.

The layers below hold a market and a plan as plain data, and may know no file and no clock. So the
public `Market` and `Plan` are subclasses that add only the ways in and out. They keep their bases'
names because they are the same things: every layer takes either, and none can tell them apart.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from os import PathLike
from typing import Any, Literal, Self, TypeVar

from stream_matcher.errors import InputError
from stream_matcher.evaluation import estimate as estimating
from stream_matcher.evaluation import replay as replaying
from stream_matcher.evaluation.scoring import Standing
from stream_matcher.logs.reading import read_log
from stream_matcher.logs.single import read_impression
from stream_matcher.market import model
from stream_matcher.market.events import Decision
from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.plan import model as plan_model
from stream_matcher.planning import planner
from stream_matcher.planning.storage import read_plan, write_plan
from stream_matcher.sheets.reading import market_from_rows, read_market
from stream_matcher.sheets.tables import check_columns
from stream_matcher.tables.formats.frames import InMemory
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import Progress, quoted

Log = str | PathLike[str] | InMemory
Public = TypeVar("Public")


class Market(model.Market):
    """Advertisers, types of impression, the edges between them, and a forecast.

    Make one with `Market.read`, `Market.from_rows` or `estimate`. It does not change afterwards.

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

    @classmethod
    def from_rows(
        cls, rows: InMemory, *, rates: Mapping[str, float] | None = None, **settings: Any
    ) -> Self:
        """Make a market with no files. It is checked as its files would be.

        Args:
            rows: The sheet's rows, as dicts or as a data frame of pandas, Polars or PyArrow.
            rates: The impressions of each type that are expected in a period. Without them,
                `estimate` can take the forecast from a log.
            **settings: The keys of `market.toml`, such as `period="1d"`. The default `name` is
                `"market"`.

        Returns:
            The market. Anything that looks like a mistake but can be read is logged as a warning.

        Raises:
            InputError: A row, a rate or a setting is wrong. The message names it.
        """
        return _as(cls, market_from_rows(rows, rates, settings))


class Plan(plan_model.Plan):
    """A market, with the guidance by which its impressions are decided.

    Make one with `plan` or `Plan.read`. It does not change afterwards.

    Attributes:
        market: The market that was planned.
        policy: The policy that decides. For `auto` and `paper`, it is the one that they chose.
        lp_value: The value of the linear program, which bounds what a period earns on average.
        guarantee: The proved floor: the share of `lp_value` that the policy is proved to earn on
            average if the forecast is right, or None if nothing is proved.
        floor: The share to hold the plan to. It is `guarantee`, or for `auto` the best proved
            floor among the policies that it compared.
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


def estimate(market: Market, log: Log, *, whole_periods: bool = False, **options: Any) -> Market:
    """Take a market's forecast from a log, as `stream-matcher estimate` does.

    Args:
        market: The market. It need have no forecast yet.
        log: A log's path, or its impressions as dicts or a data frame, in any order.
        whole_periods: Count the first and last periods even if the log seems to cover only part.
        **options: The file options, as for `Market.read`, and `log_market`.

    Returns:
        A copy with the log's rates, profile and history. It gives the same plans as the folder
        that the command writes.

    Raises:
        InputError: The log is empty, has a bad row, or has none of the market's types.
        TypeError: `market` is not a `Market`.
    """
    _require(market, model.Market, "estimate", "Market.read(folder)")
    batches = open_log(log, market, _file_options(options), keep_counts=True)
    return _as(Market, estimating.estimate(market, batches, whole=whole_periods).as_read_back())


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
        market: The market, with its forecast.
        policy: A policy's name. `"auto"` simulates those that fit and takes the one that earns
            most. `"paper"` takes the one with the best proved floor. The paper's policies,
            with their floors, are `"vw"` (0.7299), `"ew"` (0.704), `"sm-uniform"` (0.702),
            `"ew-eta"` (0.7), `"ew0"` (0.688) and `"sm"` (1 − 1/e). `"price"`, `"greedy"` and
            `"ranking"` have none.
        seed: Fixes every random choice, in planning and in deciding. From 0 to 2**63 - 1.
        backfill: Give an impression that the policy declines to the best advertiser with room.
            Where that could earn less, the plan has no proved floor.

    Returns:
        The plan. The same arguments give the same plan, byte for byte, under the same releases of
        stream-matcher, NumPy and SciPy.

    Raises:
        InputError: The policy is unknown or does not fit the market, or the seed is out of range.
        TypeError: `market` is not a `Market`.

    Notes:
        A proved floor g says that a period earns at least g times `Plan.lp_value` on average, if
        the period is long and its impressions are drawn independently from the forecast.

        A warning is logged if a market with attributes has no forecast, if the policy needs whole
        rates and the market's must be rounded, and if the policy that `"auto"` chose falls short
        of `Plan.floor` in simulation.

    References:
        Brubach, Sankararaman, Srinivasan and Xu, *Online Stochastic Matching: New Algorithms and
        Bounds*, July 2019. docs/explanation/algorithms.md relates its sections to the policies.

    Examples:
        >>> made = plan(Market.read("examples/news"), policy="sm")
        >>> made.policy, round(made.guarantee, 3)
        ('sm', 0.632)
    """
    return _as(Plan, planner.plan(market, policy, seed, backfill))


@dataclass(frozen=True)
class ReplayFigures:
    """How a plan did on a log. These are the keys of `stream-matcher replay --json`."""

    market: str
    plan: str  # its hash
    policy: str
    impressions: int
    value: float
    optimum: float  # in hindsight
    ratio: float | None  # None where there was nothing to earn
    matched: int
    unknown: int  # impressions of types that the market lacks
    late: int
    duplicates: int
    periods: int
    by_period: list[dict[str, Any]] = field(repr=False)
    advertisers: list[dict[str, Any]] = field(repr=False)

    @classmethod
    def of(cls, result: replaying.Replay) -> Self:
        def figures(standing: Standing) -> dict[str, Any]:
            return {
                "impressions": standing.impressions,
                "value": float(standing.values[0]),
                "optimum": standing.optimum,
                "ratio": standing.ratio(),
            }

        played, score = result.plans[0], result.score
        return cls(
            market=played.market.name,
            plan=played.hash,
            policy=played.policy,
            **figures(score.total),
            matched=int(score.matches[0].sum()),
            unknown=score.unknown,
            late=result.late,
            duplicates=result.duplicates,
            periods=score.period_count,
            by_period=[
                {"period": result.label(period), **figures(standing)}
                for period, standing in score.periods.items()
            ],
            advertisers=list(result.delivery().rows(played.market)),
        )


def replay(plan: Plan, log: Log, **options: Any) -> ReplayFigures:
    """Decide a log and score it against the hindsight optimum, as `stream-matcher replay` does.

    Args:
        plan: The plan to follow, from `plan` or `Plan.read`.
        log: A log's path, or its impressions as dicts or a data frame, in order of arrival.
        **options: The file options, as for `Market.read`, and `log_market`.

    Returns:
        The figures of `replay --json` as attributes, such as `value`, `optimum` and `ratio`.
        `by_period` and `advertisers` are lists of dicts.

    Raises:
        InputError: The log is empty or has a bad row.
        TypeError: `plan` is not a `Plan`.
    """
    _require(plan, plan_model.Plan, "replay", "plan(market)")
    batches = open_log(log, plan.market, _file_options(options))
    return ReplayFigures.of(replaying.replay(plan, batches))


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
                market has no use for are ignored. A data frame's NaN is a field left out.

        Returns:
            The decision.

        Raises:
            InputError: An argument has the wrong type or cannot be read, or the name of a field
                looks like a slip for an attribute's. Nothing has changed.
        """
        given = dict(fields, type=type, id=id, time=time, period=period)
        impression = read_impression(self._allocator.plan.market, given, str(self._count + 1))
        self._count += 1
        (decision,) = self._allocator.decide(impression)
        return decision

    def switch(self, plan: Plan) -> None:
        """Go on under another plan. Spend carries over, also to a row that was edited or renamed.

        A warning is logged for a rename, and for a renewal that cuts a running flight short.

        Args:
            plan: The plan to follow from now on. The one in use changes nothing.
        """
        if plan.hash != self._allocator.plan.hash:
            old, self._allocator = self._allocator, Allocator(plan)
            for warning in self._allocator.continue_from(old).warnings:
                logging.getLogger(__name__).warning("%s", warning)


def open_log(
    log: Log,
    market: model.Market,
    options: FileOptions,
    progress: Progress | None = None,
    keep_counts: bool = False,
) -> Iterator[Impressions]:
    """A log's batches. The first is read at once, so most mistakes show before any work starts."""
    check_columns(options, market.settings.attributes)
    batches = read_log(log, market, options, progress, keep_counts=keep_counts)
    if (first := next(batches, None)) is None:
        place = f"{log}: " if isinstance(log, str | PathLike) else ""
        raise InputError(f"{place}the log has no impressions")
    return chain([first], batches)


def _file_options(options: Mapping[str, Any]) -> FileOptions:
    return FileOptions(**{name: value for name, value in options.items() if value is not None})


def _require(given: object, kind: type, caller: str, example: str) -> None:
    if not isinstance(given, kind):
        raise TypeError(f"{caller} takes a {kind.__name__}, such as {example}, not {quoted(given)}")


def _as(kind: type[Public], data: object, **changes: object) -> Public:
    """The same data under its public class, with what it has cached, such as a stored hash."""
    public = object.__new__(kind)
    vars(public).update(vars(data), **changes)
    return public
