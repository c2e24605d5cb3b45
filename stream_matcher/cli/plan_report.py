"""What `stream-matcher plan` prints."""

from dataclasses import asdict
from pathlib import Path

from stream_matcher.cli.output import print_deliveries, print_json, print_table, say
from stream_matcher.evaluation.outlook import (
    Backtest,
    Expectation,
    backtest,
    expect_delivery,
    warn_of_shortfalls,
)
from stream_matcher.evaluation.revision import StatusQuo
from stream_matcher.matching.plan.model import Plan
from stream_matcher.tables.text import amount


def report_plan(
    plan: Plan,
    status_quo: StatusQuo | None,
    *,
    as_json: bool,
    out: Path | None = None,
    published_to: str | None = None,
) -> None:
    """`status_quo` is from before the plan was published, and None if no broker was asked."""
    expected, past = _outlook(plan, as_json)
    if as_json:
        print_json(_summary(plan, expected, past))
        return
    _print(plan, out, published_to, past)
    if expected:
        span = "a period" if expected.periods == 1 else f"the flights' {expected.periods:,} periods"
        say("", f"Expected delivery in {span}", "")
        print_deliveries(plan.market, expected.delivery)


def _outlook(plan: Plan, as_json: bool) -> tuple[Expectation | None, Backtest | None]:
    """A plain market's delivery takes time to simulate, and so is only for --json."""
    has_campaigns = plan.market.has_campaigns
    if not (has_campaigns or as_json or plan.market.history):
        return None, None
    expected = expect_delivery(plan) if has_campaigns or as_json else None
    if expected and has_campaigns:
        warn_of_shortfalls(plan.market, expected)
    return expected, backtest(plan)


def _summary(plan: Plan, expected: Expectation | None, past: Backtest | None) -> dict[str, object]:
    assert expected is not None
    rows = zip(expected.delivery.rows(plan.market), expected.shortfalls(), strict=True)
    return {
        "market": plan.market.name,
        "plan": plan.hash,
        "policy": plan.policy,
        "seed": plan.seed,
        "backfill": plan.backfill,
        "lp_value": plan.lp_value,
        "guarantee": plan.guarantee,
        "floor": plan.floor,
        "comparison": [asdict(candidate) for candidate in plan.comparison],
        "history": past and asdict(past),
        "delivery_periods": expected.periods,
        "advertisers": [row | {"shortfall": cause} for row, cause in rows],
    }


def _print(plan: Plan, out: Path | None, published_to: str | None, past: Backtest | None) -> None:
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
        "Published": published_to and f"to {published_to}",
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
