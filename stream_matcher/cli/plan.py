"""`stream-matcher plan`"""

import logging
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_matcher.cli.inputs import check_outputs, file_options, load_or_plan
from stream_matcher.cli.output import print_deliveries, print_json, print_table, say
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import (
    backfill_option,
    json_option,
    policy_option,
    seed_option,
    setting,
)
from stream_matcher.service.connection import Connection
from stream_matcher.tables.options import FileOptions
from stream_matcher.tables.text import amount

if TYPE_CHECKING:
    from stream_matcher.evaluation.outlook import Backtest, Expectation
    from stream_matcher.matching.plan.model import Plan


@click.command("plan")
@click.argument("market", type=click.Path(path_type=Path))
@policy_option
@backfill_option
@seed_option
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write the plan to this file."
)
@setting("--name", metavar="NAME", help="Replaces the market's own name.")
@json_option
@broker_options(required=False)
@file_options
def command(
    market: Path,
    policy: str | None,
    backfill: bool,
    seed: int,
    out: Path | None,
    name: str | None,
    as_json: bool,
    connection: Connection | None,
    files: FileOptions,
) -> None:
    """Plan a market, and write or publish the plan.

    MARKET is a folder, an edges file, or a file from `plan --out`.
    """
    from stream_matcher.matching.plan.file import encode_plan
    from stream_matcher.matching.plan.model import renamed
    from stream_matcher.sheets.settings_file import check_market_name
    from stream_matcher.tables.output import replacing

    if name is not None:
        check_market_name(name)
    check_outputs([out], inputs=[market])
    with replacing(out) if out else nullcontext() as file:  # a bad path fails at once
        plan = load_or_plan(market, policy, seed, backfill, files)
        if name is not None:
            plan = renamed(plan, name)
        if file:
            file.write(encode_plan(plan))
    if connection:
        _publish(connection, plan)
    expected, past = _outlook(plan, as_json)
    if as_json:
        print_json(_summary(plan, expected, past))
        return
    _print(plan, out, connection, past)
    if expected:
        span = "a period" if expected.periods == 1 else f"the flights' {expected.periods:,} periods"
        say("", f"Expected delivery in {span}", "")
        print_deliveries(plan.market, expected.delivery)


def _outlook(plan: "Plan", as_json: bool) -> tuple["Expectation | None", "Backtest | None"]:
    """A plain market's delivery takes time to simulate, and so is only for --json."""
    has_campaigns = plan.market.has_campaigns
    if not (has_campaigns or as_json or plan.market.history):
        return None, None
    from stream_matcher.evaluation.outlook import backtest, expect_delivery, warn_of_shortfalls

    expected = expect_delivery(plan) if has_campaigns or as_json else None
    if expected and has_campaigns:
        warn_of_shortfalls(plan.market, expected)
    return expected, backtest(plan)


def _publish(connection: Connection, plan: "Plan") -> None:
    from stream_matcher.service.client.publish import publish

    if plan.market.settings.period_ms is None:
        logging.getLogger(__name__).warning(
            "market %r has no period length, so capacities refill only when an impression's "
            '`period` field rises, and never without it. For days, put period = "1d" in '
            "market.toml.",
            plan.market.name,
        )
    publish(connection, plan)


def _summary(
    plan: "Plan", expected: "Expectation | None", past: "Backtest | None"
) -> dict[str, object]:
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


def _print(
    plan: "Plan", out: Path | None, connection: Connection | None, past: "Backtest | None"
) -> None:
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
        "Published": connection and f"to {connection.servers}",
    }
    for label, text in lines.items():
        if text:
            say(f"{label:<14}{text}")
    if plan.comparison:
        say("")
        _print_comparison(plan)


def _expected(plan: "Plan") -> str | None:
    for candidate in plan.comparison:
        if candidate.policy == plan.policy and plan.lp_value:
            share, error = candidate.value / plan.lp_value, candidate.ci95 / plan.lp_value
            return (
                f"{amount(candidate.value)} ± {amount(candidate.ci95)}, which is "
                f"{share:.4f} ± {error:.4f} of the LP value, on drawn traffic (95% interval)"
            )
    return None


def _on_history(past: "Backtest") -> str:
    def share(value: float) -> str:
        return f"{amount(value)} ({value / past.optimum:.4f})" if past.optimum else amount(value)

    return (
        f"{share(past.value)} in a mean one of {past.periods:,} past periods, where greedy earns "
        f"{share(past.greedy)} and the optimum is {amount(past.optimum)}"
    )


def _print_comparison(plan: "Plan") -> None:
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
