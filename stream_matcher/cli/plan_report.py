"""What `stream-matcher plan` prints."""

import logging
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from stream_matcher.cli.output import (
    MAX_PRINTED_ADVERTISERS,
    print_deliveries,
    print_json,
    print_table,
    say,
    say_how_many_more,
)
from stream_matcher.evaluation.effects import Effects, find_effects
from stream_matcher.evaluation.outlook import (
    Backtest,
    Expectation,
    backtest,
    expect_delivery,
    warn_of_shortfalls,
)
from stream_matcher.evaluation.revision import Revision, StatusQuo
from stream_matcher.matching.plan.model import Plan
from stream_matcher.numerics.arrays import Floats
from stream_matcher.tables.text import amount


def report_plan(
    plan: Plan,
    status_quo: StatusQuo | None,
    *,
    as_json: bool,
    out: Path | None = None,
    published_to: str | None = None,
) -> None:
    """`status_quo` is from before the plan was published, and None if no broker was asked.

    With a broker, a plan that was not published is a dry run.
    """
    revision = Revision(plan.market, status_quo) if status_quo else None
    for warning in revision.warnings if revision else ():
        logging.getLogger(__name__).warning("%s", warning)
    expected, past = _expect(plan, revision, as_json), backtest(plan)
    is_dry_run = revision is not None and not published_to
    effects = find_effects(plan, revision) if revision and is_dry_run else None
    if as_json:
        assert expected is not None
        summary = _summary(plan, expected, past, revision)
        if is_dry_run:
            summary["effects"] = effects and list(map(asdict, effects.by_advertiser))
        print_json(summary)
        return
    published = "no: this is a dry run" if is_dry_run else published_to and f"to {published_to}"
    _print(plan, out, published, past)
    if revision:
        _print_changes(revision, is_dry_run)
    if expected:
        _print_delivery(plan, expected, revision)
    if revision and is_dry_run and revision.sheets and revision.changes:
        _print_effects(effects)


def _expect(plan: Plan, revision: Revision | None, as_json: bool) -> Expectation | None:
    """A plain market's delivery takes time to simulate, and so is only for --json."""
    if not (plan.market.has_campaigns or as_json):
        return None
    expected = revision.expect(plan) if revision else expect_delivery(plan)
    if plan.market.has_campaigns:
        warn_of_shortfalls(plan.market, expected)
    return expected


def _summary(
    plan: Plan, expected: Expectation, past: Backtest | None, revision: Revision | None
) -> dict[str, object]:
    causes = zip(expected.delivery.rows(plan.market), expected.shortfalls(), strict=True)
    rows = [row | {"shortfall": cause} for row, cause in causes]
    live = {}
    if revision:
        changes = [change.as_json() for change in revision.changes]
        live["changes"] = changes if revision.status_quo.is_known else None
        spends, ends = revision.spent[1].tolist(), revision.has_ended.tolist()
        for row, spent, has_ended in zip(rows, spends, ends, strict=True):
            row.update(spent=None if math.isnan(spent) else spent, ended=has_ended)
    return {
        "market": plan.market.name,
        "plan": plan.hash,
        "policy": plan.policy,
        "seed": plan.seed,
        "backfill": plan.backfill,
        "impressions": plan.market.horizon,
        "lp_value": plan.lp_value,
        "guarantee": plan.guarantee,
        "floor": plan.floor,
        "comparison": [asdict(candidate) for candidate in plan.comparison],
        "history": past and asdict(past),
        "delivery_periods": expected.periods,
        "advertisers": rows,
        **live,
    }


def _print(plan: Plan, out: Path | None, published: str | None, past: Backtest | None) -> None:
    market = plan.market
    sizes = f"{len(market.advertisers):,} advertisers, {len(market.types):,} types"
    lines = {
        "Market": f"{market.name}: {sizes}, {len(market.weight):,} edges",
        "Plan": plan.hash,
        "Policy": plan.policy + (" with backfill" if plan.backfill else ""),
        "LP value": f"{amount(plan.lp_value)} in a period of {market.horizon:,} impressions",
        "Expected": _expected(plan),
        "On history": past and _on_history(past),
        "": "The plan learned on these same periods, so expect a little less on new ones"
        if past and past.in_sample
        else None,
        "Proved floor": f"{plan.guarantee:.4g} of the LP value" if plan.guarantee else "none",
        "Floor": f"{plan.floor:.4g} of the LP value, up to sampling error"
        if plan.floor and plan.floor != plan.guarantee
        else None,
        "Written to": out,
        "Published": published,
    }
    for label, text in lines.items():
        if text:
            say(f"{label:<14}{text}")
    if plan.comparison:
        say("")
        _print_comparison(plan)


def _expected(plan: Plan) -> str | None:
    for candidate in plan.comparison:
        if candidate.policy == plan.policy and plan.lp_value:
            share, error = candidate.value / plan.lp_value, candidate.ci95 / plan.lp_value
            return (
                f"{amount(candidate.value)} ± {amount(candidate.ci95)}, which is "
                f"{share:.4f} ± {error:.4f} of the LP value, on drawn traffic (95% interval)"
            )
    return None


def _on_history(past: Backtest) -> str:
    def share(value: float) -> str:
        return f"{amount(value)} ({value / past.optimum:.4f})" if past.optimum else amount(value)

    return (
        f"{share(past.value)} in a mean one of {past.periods:,} past periods, where greedy earns "
        f"{share(past.greedy)} and the optimum is {amount(past.optimum)}"
    )


def _print_comparison(plan: Plan) -> None:
    rows = [
        (
            candidate.policy + (" (chosen)" if candidate.policy == plan.policy else ""),
            amount(candidate.value),
            f"± {amount(candidate.ci95)}",
            f"{candidate.value / plan.lp_value:.4f}" if plan.lp_value else "",
            f"{candidate.guarantee:.4g}" if candidate.guarantee else "",
            f"{candidate.trials:,}",
        )
        for candidate in sorted(plan.comparison, key=lambda candidate: -candidate.value)
    ]
    print_table(("Policy", "Value", "95%", "Of the LP", "Proved floor", "Periods"), rows)


def _print_changes(revision: Revision, is_dry_run: bool) -> None:
    changes = revision.changes
    if not revision.status_quo.is_known:
        if is_dry_run:
            say("", "Cannot compare this plan with the live market, whose state cannot be read")
    elif not revision.sheets:
        say("", "The broker has no plan of this market, so every advertiser is added")
    elif not changes:
        say("", "No advertiser changes")
    else:
        say("", "Changes", "", *(change.text for change in changes[:MAX_PRINTED_ADVERTISERS]))
        say_how_many_more(len(changes))


def _print_delivery(plan: Plan, expected: Expectation, revision: Revision | None) -> None:
    market, delivery, periods = plan.market, expected.delivery, expected.periods
    if revision is None or not market.limits.has_flight.any():
        span = "a period" if periods == 1 else f"the flights' {periods:,} periods"
        say("", f"Expected delivery in {span}", "")
        print_deliveries(market, delivery)
        return
    span = "a period" if periods == 1 else f"{periods:,} periods"
    premise = "" if revision.status_quo.is_known else ", if every flight is on schedule"
    say("", f"Expected delivery from now on, in {span}{premise}", "")
    spent, has_ended = revision.spent[1], revision.has_ended
    reaches, has_total = spent + delivery.got[1], market.limits.has_total
    waits = np.isnan(spent) & has_total & revision.status_quo.is_known

    def limit(index: int) -> str:
        state = "ended" if has_ended[index] else "needs adjust" if waits[index] else None
        return state or delivery.limit_text(index)

    def known(amounts: Floats, index: int) -> str:
        return "unknown" if np.isnan(amounts[index]) else amount(amounts[index])

    print_deliveries(
        market,
        delivery,
        Limit=limit,
        Spent=lambda index: known(spent, index),
        Reaches=lambda index: known(reaches, index) if has_total[index] else "",
    )
    if ended := [market.advertisers[index] for index in np.flatnonzero(has_ended).tolist()]:
        verb = "has" if len(ended) == 1 else "have"
        say("", f"{', '.join(ended[:MAX_PRINTED_ADVERTISERS])} {verb} ended")
        say_how_many_more(len(ended))


def _print_effects(effects: Effects | None) -> None:
    if effects is None:
        say("", "Cannot compare the delivery with the live sheet's, whose period is another")
        return
    if not effects.by_advertiser:
        say("", "No advertiser's delivery would differ from that under the live sheet")
        return
    traffic = "the same traffic" if effects.shares_forecast else "its own forecast"
    say("", f"Gains and losses against the live sheet on {traffic}", "")
    rows = [
        (
            effect.advertiser,
            f"{effect.matches:+,.0f}",
            ("-" if effect.value < 0 else "+") + amount(abs(effect.value)),
            f"{effect.value / effect.live_value:+.0%}" if effect.live_value else "",
        )
        for effect in effects.by_advertiser[:MAX_PRINTED_ADVERTISERS]
    ]
    print_table(("Advertiser", "Matches", "Value", "Of its value"), rows)
    say_how_many_more(len(effects.by_advertiser))
