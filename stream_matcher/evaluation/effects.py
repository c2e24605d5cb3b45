"""What a new sheet would give each advertiser, or take from it, against the live one.

The live plan may be stale, which is no effect of the edit. So the live sheet is planned afresh, as
the new one was and on its forecast. Both are then rehearsed on the same traffic, several times.
"""

from dataclasses import dataclass, replace

import numpy as np

from stream_matcher.errors import InputError
from stream_matcher.evaluation.changes import SheetPair
from stream_matcher.evaluation.outlook import rehearse
from stream_matcher.evaluation.revision import Revision, from_live
from stream_matcher.market.model import Market, build_market
from stream_matcher.matching.plan.model import Plan
from stream_matcher.numerics.arrays import Floats
from stream_matcher.planning.planner import Planner
from stream_matcher.planning.stages import cut_into_stages

_TRIALS = 8
_STANDARD_ERRORS = 5  # chance takes one in 640 advertisers this far, by Student's t
_LEAST_SHARE = 0.01  # of an advertiser's delivery. Two plans for one sheet differ by about as much


@dataclass(frozen=True)
class Effect:
    """A gain, or below 0 a loss."""

    advertiser: str
    matches: float
    value: float
    live_value: float  # what the live sheet would deliver to it


@dataclass(frozen=True)
class Effects:
    by_advertiser: list[Effect]  # of those that stand out from chance, the largest first
    shares_forecast: bool = True  # or else the live sheet had to be tried on its own forecast


def find_effects(plan: Plan, revision: Revision) -> Effects | None:
    """From today on. None if there is no live sheet, or one with periods of another length."""
    sheets, status_quo = revision.sheets, revision.status_quo
    if sheets is None or sheets.old.market.settings.period_ms != plan.market.settings.period_ms:
        return None
    if not revision.changes:
        return Effects([])
    moved = _on_new_forecast(sheets)
    old = moved or sheets.old.market
    old = replace(old, settings=replace(old.settings, timezone=plan.market.settings.timezone))
    planner = Planner(from_live(old, status_quo.live, status_quo.now_ms))
    try:
        old_plan = planner.plan(plan.policy, plan.seed, plan.backfill)
    except InputError:  # that policy does not fit it
        old_plan = planner.plan("auto", plan.seed, plan.backfill)
    if old.limits.has_flight.any() or plan.market.limits.has_flight.any():
        old_plan, plan = Revision(old, status_quo).from_today(old_plan), revision.from_today(plan)
    stages = cut_into_stages(plan.market, beside=[old_plan.market])
    before, after = (
        np.array([rehearse(replace(each, seed=trial), stages) for trial in range(_TRIALS)])
        for each in (old_plan, plan)
    )
    return Effects(_standing_out(sheets, before, after), shares_forecast=moved is not None)


def _on_new_forecast(sheets: SheetPair) -> Market | None:
    """The old sheet with the new one's types. None if it tells traffic apart that those do not."""
    old, new = sheets.old.market, sheets.new.market
    index_of = {text: index for index, text in enumerate(sheets.new.rule_texts)}
    same = np.array([index_of.get(text, -1) for text in sheets.old.rule_texts])
    if old.targeting and new.targeting and same.min() >= 0:
        conditions = tuple(new.targeting.conditions[rule] for rule in same.tolist())
        rules = replace(old.targeting, attributes=new.targeting.attributes, conditions=conditions)
        types, row = rules.edges([rules.audience(name) or 0 for name in new.types])
        edges = rules.advertiser[row], rules.weight[row], rules.probability[row]
    elif not (old.targeting or new.targeting) and same[old.edge_type].min() >= 0:
        types, edges = same[old.edge_type], (old.edge_advertiser, old.weight, old.probability)
    else:
        return None
    if not len(types):
        return None
    market = build_market(
        old.name,
        old.advertisers,
        new.types,
        edge_advertiser=edges[0],
        edge_type=types,
        weight=edges[1],
        probability=edges[2],
        rate=new.rate,
        limits=old.limits,
        settings=replace(new.settings, attributes=()),
    )
    return replace(market, profile=new.profile, history=new.history)


def _standing_out(sheets: SheetPair, before: Floats, after: Floats) -> list[Effect]:
    """Both are by trial, then matches or value, then the advertiser in their own sheet."""
    removed, is_kept = sheets.removed, sheets.old_index >= 0
    names = [*sheets.new.market.advertisers, *(sheets.old.market.advertisers[n] for n in removed)]
    before = np.concatenate([before[..., sheets.old_index] * is_kept, before[..., removed]], axis=2)
    gains = np.pad(after, [(0, 0), (0, 0), (0, len(removed))]) - before
    gain, live = gains.mean(axis=0), before.mean(axis=0)
    chance = _STANDARD_ERRORS * gains.std(axis=0, ddof=1) / np.sqrt(_TRIALS)
    is_shown = (abs(gain) > np.maximum(chance, _LEAST_SHARE * live)).any(axis=0)
    is_shown |= np.append(~is_kept, np.ones(len(removed), bool))
    effects = [
        Effect(names[index], float(gain[0, index]), float(gain[1, index]), float(live[1, index]))
        for index in np.flatnonzero(is_shown).tolist()
    ]
    return sorted(effects, key=lambda effect: -abs(effect.value))
