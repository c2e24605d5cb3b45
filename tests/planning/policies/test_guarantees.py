"""Each policy against the LP's f, for each kind of edge or advertiser, averaged over roundings."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from stream_matcher.evaluation.generate import WORST_CASES, advertising
from stream_matcher.planning.planner import POLICIES, Planner
from stream_matcher.planning.policies import ew, vw
from tests.planning.graphs import at_advertisers, matches_by_edge

ROUNDINGS, PERIODS = 40, 4
NOISE = 0.004


@cache
def planner_for(family):
    edges = 2_000 if family == "small-edges" else 12_000  # each of those is nine, between copies
    return Planner(WORST_CASES[family](edges))


def worst_ratio(planner, policy, roundings=ROUNDINGS):
    """Of matches to the LP's p · f. Edges or advertisers of the same weight are of one kind."""
    market = planner.market
    plans = (planner.plan(policy, seed) for seed in range(roundings))
    matches = np.mean([matches_by_edge(plan, PERIODS, plan.seed) for plan in plans], axis=0)
    promised = planner.solve(POLICIES[policy].lp).f * market.probability
    kind = np.unique(market.weight, return_inverse=True)[1]
    matches, promised = np.bincount(kind, matches), np.bincount(kind, promised)
    return (matches[promised > 0] / promised[promised > 0]).min()


SURE = ["large-edges", "small-edges", "cycles", "lopsided"]
FITTING = [
    *((policy, family) for policy in ("ew0", "ew-eta", "ew") for family in SURE),
    *(("vw", family) for family in SURE[1:]),
    *(("sm", family) for family in WORST_CASES),
    *(("sm-uniform", family) for family in ("cycles", "coin-flips")),
]
TIGHT = [
    ("ew0", "large-edges"),
    ("ew-eta", "large-edges"),
    ("ew", "large-edges"),
    ("sm", "trickle"),
]
CASES = [pytest.param(*c, marks=pytest.mark.slow) if c in TIGHT else c for c in FITTING]


@pytest.mark.parametrize(("policy", "family"), CASES)
def test_each_kind_keeps_the_guarantee(policy, family):
    roundings = 5 * ROUNDINGS if (policy, family) in TIGHT else ROUNDINGS
    ratio = worst_ratio(planner_for(family), policy, roundings)
    guarantee = POLICIES[policy].guarantee
    print(f"{policy} on {family}: {ratio:.4f}")
    assert ratio >= guarantee - NOISE
    if (policy, family) in TIGHT:
        assert ratio <= guarantee + NOISE


def test_ew_with_the_mix_as_printed_breaks_the_guarantee(monkeypatch):
    printed = replace(POLICIES["ew"], guide=partial(ew.ew, q=1 - ew.Q))
    monkeypatch.setitem(POLICIES, "ew", printed)
    assert worst_ratio(planner_for("small-edges"), "ew") == pytest.approx(0.577, abs=NOISE)


def test_vw_without_the_second_modification_breaks_the_guarantee(monkeypatch):
    monkeypatch.setattr(vw, "second_modification", lambda c: np.full((len(c.slots), 3), 1 / 3))
    assert worst_ratio(planner_for("lopsided"), "vw") < vw.VW.guarantee - 3 * NOISE


@pytest.mark.parametrize("policy", ["ew0", "ew-eta", "ew", "vw", "sm"])
def test_advertisers_of_each_capacity_keep_the_guarantee(policy):
    market = advertising(20_000, impressions=2_000)
    market = replace(market, weight=np.ones_like(market.weight))
    planner, size = Planner(market), market.capacity.clip(max=4)
    plans = [planner.plan(policy, seed) for seed in range(ROUNDINGS)]
    matches = np.mean([matches_by_edge(plan, 20, plan.seed) for plan in plans], axis=0)
    promised = planner.solve(POLICIES[policy].lp).f
    matches, promised = (
        np.bincount(size, at_advertisers(market, values))[1:] for values in (matches, promised)
    )
    assert (matches / promised).min() >= POLICIES[policy].guarantee - 2 * NOISE
