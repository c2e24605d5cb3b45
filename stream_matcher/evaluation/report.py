"""One self-contained page on a replay or a simulation, of bounded size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from stream_matcher.evaluation import page
from stream_matcher.evaluation.delivery import Delivery, allowed_in
from stream_matcher.evaluation.page import Html, Series, Ticks, bar, tag
from stream_matcher.market.model import Market
from stream_matcher.numerics.arrays import Floats, Ints
from stream_matcher.tables.text import amount, ratio_text
from stream_matcher.times.grammar import DAY_MS, NO_TIME
from stream_matcher.times.windows import window

if TYPE_CHECKING:
    from stream_matcher.evaluation.replay import Replay
    from stream_matcher.evaluation.simulate import Simulation

MAX_ADVERTISERS = 2500
_MAX_NAME_LENGTH = 200
_COLORS = 10  # in report.css
_TICK_STEPS_MS = (
    *(1000 * seconds for seconds in (1, 5, 15, 30)),
    *(60_000 * minutes for minutes in (1, 5, 15, 30, 60, 120, 240, 360, 720)),
    *(DAY_MS * days for days in (1, 2, 7, 14, 28, 91, 364, 3640)),
)
_TICK_FORMS = {  # each for steps below its key
    60_000: "%H:%M:%S",
    DAY_MS // 2: "%H:%M",
    DAY_MS: "%a %H:%M",
    91 * DAY_MS: "%b %d",
    np.inf: "%b %Y",
}


@dataclass(frozen=True)
class _Entry:
    """How one policy did."""

    name: str
    style: str
    ratio: float | None
    curve: Floats  # the value so far, at each point of the axis
    matches: float  # in a mean period
    delivery: Delivery
    guarantee: str
    ci95: float | None = None


@dataclass(frozen=True)
class _Axis:
    title: str
    x: Floats
    ticks: Ticks


def render_replay(result: Replay, log_name: str) -> bytes:
    score, first = result.score, result.plans[0]
    standings = [standing for _, standing in score.curve]
    values = np.array([standing.values for standing in standings]).T
    entries = [
        _Entry(
            name=plan.policy,
            style=_style(n),
            ratio=score.total.ratio(n),
            curve=_from_zero(values[n]),
            matches=score.matches[n].sum() / score.period_count,
            delivery=result.delivery(n),
            guarantee=_guarantee(plan.guarantee, plan.floor),
        )
        for n, plan in enumerate(result.plans)
    ]
    figures = {
        f"Ratio of {first.policy}": ratio_text(entries[0].ratio),
        "Value": amount(score.total.values[0]),
        _optimum_name(first.market): amount(score.total.optimum),
        "Impressions": f"{score.total.impressions:,}",
        "Matched": f"{score.matches[0].sum():,}",
        "Periods": f"{score.period_count:,}",
    }
    about = f"Replay of {log_name} under plan {first.hash}, with seed {first.seed}"
    about += " and backfill." if first.backfill else "."
    if score.unknown or result.late:
        about += f" Unknown types: {score.unknown:,}. Late impressions: {result.late:,}."
    optimum = _from_zero([standing.optimum for standing in standings])
    return _render(
        first.market,
        about,
        figures,
        _growth(_replay_axis(result), entries, optimum, "Totals since the start of the log."),
        _policies(entries, "Each decided the same log."),
        _periods(result, entries),
        _deliveries(first.market, entries, "Over the whole log."),
    )


def render_simulation(simulation: Simulation) -> bytes:
    market = simulation.market
    results = sorted(simulation.results, key=lambda result: -result.value)
    entries = [
        _Entry(
            name=r.policy if r.policy == r.chosen else f"{r.policy} ({r.chosen})",
            style=_style(n),
            ratio=r.ratio,
            curve=_from_zero(r.value_curve),
            matches=r.delivered[0].sum(),
            delivery=Delivery(r.delivered, allowed_in(market, [range(1)])),
            guarantee=_guarantee(r.guarantee, r.floor),
            ci95=r.ci95,
        )
        for n, r in enumerate(results)
    ]
    figures = {
        f"Ratio of {entries[0].name}": ratio_text(results[0].ratio),
        "Value in a period": amount(results[0].value),
        _optimum_name(market): amount(results[0].optimum),
        "Impressions in a period": f"{simulation.positions[-1]:,}",
        "Trials": f"{simulation.trials:,}",
    }
    axis = _count_axis("Impressions into the period", _from_zero(simulation.positions))
    return _render(
        market,
        f"Simulation of periods drawn from the forecast, with seed {simulation.seed}.",
        figures,
        _growth(axis, entries, _from_zero(simulation.optimum_curve), "Means over the trials."),
        _policies(entries, "Each decided the same arrivals. Figures are means for a period."),
        _deliveries(market, entries, "In a mean period."),
    )


def _render(market: Market, about: str, figures: dict[str, str], *sections: Html) -> bytes:
    size = (
        f"The market has {len(market.advertisers):,} advertisers, {len(market.types):,} types "
        f"and {len(market.weight):,} edges."
    )
    heading = tag("header", tag("h1", market.name), tag("p", f"{about} {size}"))
    return page.document(f"{market.name}: stream-matcher", heading, page.tiles(figures), *sections)


def _style(index: int) -> str:
    return f"c{index % _COLORS}"


def _guarantee(proved: float | None, floor: float | None) -> str:
    if proved:
        return f"{proved:.3f}"
    return f"{floor:.3f}, by simulation" if floor else "none"


def _optimum_name(market: Market) -> str:
    is_exact = market.is_sure and market.limits.is_plain
    return "Hindsight optimum" if is_exact else "Hindsight optimum (LP bound)"


def _from_zero(values: ArrayLike) -> Floats:
    return np.append(0.0, values)


def _percent(share: float) -> str:
    return f"{share * 100:.4g}%"


def _count_axis(title: str, counts: Floats) -> _Axis:
    return _Axis(title, counts, page.round_ticks(0, counts[-1], least_step=1))


def _replay_axis(result: Replay) -> _Axis:
    """By the clock, if the log has times."""
    score, timezone = result.score, result.plans[0].market.settings.timezone
    first_ms, last_ms = score.start_ms, score.curve[-1][0]
    steps_ms = [step for step in _TICK_STEPS_MS if last_ms - first_ms <= 7 * step]
    if first_ms == NO_TIME or last_ms - first_ms < 2000 or not steps_ms:
        return _count_axis("Impressions", _from_zero([s.impressions for _, s in score.curve]))

    def label(time_ms: int, form: str) -> str:
        return datetime.fromtimestamp(time_ms / 1000, ZoneInfo(timezone)).strftime(form)

    form = next(form for below_ms, form in _TICK_FORMS.items() if steps_ms[0] < below_ms)
    ticks, time_ms = [], first_ms - 1
    while (time_ms := window(time_ms, steps_ms[0], timezone)[1]) <= last_ms:
        ticks.append((time_ms, label(time_ms, form)))
    times_ms = np.array([first_ms, *(time_ms for time_ms, _ in score.curve)], dtype=np.float64)
    return _Axis(f"Time in {timezone}, from {label(first_ms, '%Y-%m-%d')}", times_ms, ticks)


def _growth(axis: _Axis, entries: Sequence[_Entry], optimum: Floats, note: str) -> Html:
    best = Series("optimum", "optimum", optimum)
    values = [best, *(Series(entry.name, entry.style, entry.curve) for entry in entries)]
    divisor = np.where(optimum > 0, optimum, np.nan)
    ratios = [Series(line.name, line.style, line.y / divisor) for line in values]
    shown = np.array([line.y[optimum > 0] for line in ratios])
    value_ticks = page.round_ticks(0, max(line.y.max() for line in values))
    ratio_ticks = page.round_ticks(shown.min(initial=0.95), shown.max(initial=1), _percent)
    charts = (
        page.chart(title, axis.x, axis.title, axis.ticks, lines, ticks)
        for title, lines, ticks in (
            ("Value", values, value_ticks),
            ("Value as a share of the optimum", ratios, ratio_ticks),
        )
    )
    note += " At each point, the optimum is the most that the impressions so far could have earned."
    return page.section(
        "Value over time", note, tag("div", *charts, class_="pair"), page.legend(values)
    )


def _policies(entries: Sequence[_Entry], note: str) -> Html:
    rows = (
        [
            page.key(entry.name, entry.style),
            bar(
                entry.ratio or 0,
                ratio_text(entry.ratio) + (f" ± {entry.ci95:.4f}" if entry.ci95 else ""),
            ),
            amount(entry.curve[-1]),
            f"{entry.matches:,.1f}",
            entry.guarantee,
        ]
        for entry in sorted(entries, key=lambda entry: -entry.curve[-1])
    )
    headers = ["Policy", "Ratio to the optimum", "Value", "Matches in a period", "Proved floor"]
    note += (
        " A proved floor is the share of its LP's value that a policy is proved to earn on"
        " average, when arrivals follow the forecast."
    )
    return page.section("Policies side by side", note, page.table(headers, rows))


def _periods(result: Replay, entries: Sequence[_Entry]) -> Html:
    score = result.score
    rows = (
        [
            str(result.label(period)),
            f"{standing.impressions:,}",
            amount(standing.optimum),
            *(bar(r or 0, ratio_text(r, 3)) for r in map(standing.ratio, range(len(entries)))),
        ]
        for period, standing in score.periods.items()
    )
    note = "Each policy's ratio to the optimum."
    if score.period_count > len(score.periods):
        note += f" These are the first {len(score.periods):,} of {score.period_count:,} periods."
    headers = ["Period", "Impressions", "Optimum", *(entry.name for entry in entries)]
    return page.section("Period by period", note, page.table(headers, rows))


def _deliveries(market: Market, entries: Sequence[_Entry], note: str) -> Html:
    def row(name: str, advertisers: Ints) -> list[str]:
        deliveries = [entry.delivery.summed(advertisers) for entry in entries]
        (matches,), (value,) = deliveries[0].got
        name = name if len(name) <= _MAX_NAME_LENGTH else f"{name[:_MAX_NAME_LENGTH]}…"
        fills = (_fill(float(delivery.used[0])) for delivery in deliveries)
        return [name, f"{matches:,.0f}", amount(value), deliveries[0].limit_text(0), *fills]

    first = entries[0]
    order = np.argsort(-first.delivery.got[1], kind="stable")
    listed, others = order[:MAX_ADVERTISERS], order[MAX_ADVERTISERS:]
    rows = [row("All advertisers", order)]
    rows += [row(market.advertisers[index], np.array([index])) for index in listed]
    note += (
        f" Matches and value are those of {first.name}, largest first. Each policy's column shows"
        " how much was spent of the advertiser's tightest limit."
    )
    if len(others):
        rows.append(row(f"{len(others):,} others", others))
        note += f" Beyond the first {MAX_ADVERTISERS:,}, they share the last row."
    headers = ["Advertiser", "Matches", "Value", "Limit", *(entry.name for entry in entries)]
    return page.section("Delivery by advertiser", note, page.table(headers, rows))


def _fill(used: float) -> str:
    return "" if np.isnan(used) else bar(used, f"{used:.0%}")
