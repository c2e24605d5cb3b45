"""Checks the service's promises from its topics alone. Each check yields what breaks it."""

from collections import Counter
from itertools import chain, groupby, islice
from operator import attrgetter

from msgspec.structs import replace

from stream_matcher.matching.state import Limits, MarketState

_EXAMPLES = 3


def audit(evidence):
    """The first few violations of each check that fails, by its name."""
    found = {check.__name__: list(islice(check(evidence), _EXAMPLES)) for check in CHECKS}
    return {name: examples for name, examples in found.items() if examples}


def no_overspend(evidence):
    """Each match was within the capacity of the plan that made it."""
    capacities = {
        name: dict(zip(plan.market.advertisers, plan.market.capacity.tolist(), strict=True))
        for name, plan in evidence.plans.items()
    }
    spent = Counter()
    for match in chain(_all_decisions(evidence), evidence.settlements):
        if match.status == "matched":
            account = match.market, match.period, match.advertiser
            spent[account] += 1
            capacity = capacities.get(match.plan, {}).get(match.advertiser, 0)
            if spent[account] > capacity:
                yield f"{account} has {spent[account]} matches and a capacity of {capacity}"


def one_decision_each(evidence):
    yield from _one_each(evidence.impressions, (d.id for d in _all_decisions(evidence)))
    for decision, impression in _with_impressions(evidence, _all_decisions(evidence)):
        if (decision.market, decision.type) != (impression.market, impression.type):
            yield f"{decision} does not describe {impression}"


def one_dead_letter_each(evidence):
    return _one_each(set(evidence.bad_records), evidence.dead_letters)


def one_settlement_each(evidence):
    return _one_each(_offers(evidence), (settlement.id for settlement in evidence.settlements))


def settlements_follow_outcomes(evidence):
    """Unless a market overbooks, an offer holds capacity, and so its success always finds some."""
    offers = _offers(evidence)
    for settlement in evidence.settlements:
        offer = offers.get(settlement.id)
        if offer is None or offer.plan not in evidence.plans:
            continue  # other checks report these
        allowed = {("missed", "timeout")}
        if evidence.outcomes.get(offer.id) is False:
            allowed.add(("missed", None))
        elif evidence.outcomes.get(offer.id):
            allowed.add(("matched", None))
            if evidence.plans[offer.plan].market.settings.overbook:
                allowed.add(("missed", "no_capacity"))
        if (settlement.status, settlement.reason) not in allowed:
            yield f"{settlement} follows the outcome {evidence.outcomes.get(offer.id)}"
        if replace(settlement, status="offered", value=0.0, reason=None) != offer:
            yield f"{settlement} does not describe {offer}"


def positions_without_gaps(evidence):
    """Periods only go forward, and each counts its impressions from 0."""
    for decisions in evidence.decisions.values():
        period, position = None, 0
        for decision in filter(attrgetter("plan"), decisions):
            if period is None or decision.period > period:
                period, position = decision.period, 0
            if (decision.period, decision.position) != (period, position):
                yield f"{decision} stands where position {position} of period {period} should"
            position = decision.position + 1


def partitions_keep_order(evidence):
    for decisions in evidence.decisions.values():
        latest = {}
        for _, impression in _with_impressions(evidence, decisions):
            if impression.offset < latest.get(impression.partition, 0):
                yield f"{impression} was decided after offset {latest[impression.partition]}"
            latest[impression.partition] = impression.offset


def only_published_plans(evidence):
    """A market follows plans that were committed whole, in their order, and never loses one."""
    for market, decisions in evidence.decisions.items():
        published = [name for name, plan in evidence.plans.items() if plan.market.name == market]
        remaining = iter(published or [None])  # the load starts after the first plans
        for name, _ in _by_plan(decisions):
            if name not in remaining:
                yield f"{market} followed plan {name}, and its plans are {published}"


def same_as_core(evidence):
    """Decide again in-process, in the same order and switching plans at the same impressions.

    Markets with real outcomes are left out: no topic shows where those fell among impressions.
    """
    for decisions in evidence.decisions.values():
        state = None
        for name, run in _by_plan(decisions):
            plan, pairs = evidence.plans.get(name), list(_with_impressions(evidence, run))
            if plan is None or _awaits_outcomes(plan):
                continue
            old, state = state, MarketState(plan, feedback=False, limits=Limits())
            if old is not None:
                state.continue_from(old)
            columns = (
                [getattr(impression, column) for _, impression in pairs]
                for column in ("id", "type", "time", "period")
            )
            for (live, _), own in zip(pairs, state.decide(*columns, now_ms=0), strict=True):
                if live != own:
                    yield f"Kafka has {live}, and the core makes {own}"


CHECKS = (
    no_overspend,
    one_decision_each,
    one_dead_letter_each,
    one_settlement_each,
    settlements_follow_outcomes,
    positions_without_gaps,
    partitions_keep_order,
    only_published_plans,
    same_as_core,
)


def count(evidence):
    """How much the checks had to work on."""
    counts = Counter(impressions=len(evidence.impressions))
    counts["dead letters"] = len(evidence.dead_letters)
    for decisions in evidence.decisions.values():
        counts["decisions"] += len(decisions)
        counts["periods"] += len({decision.period for decision in decisions} - {None})
        counts["turned away for lack of capacity"] += sum(
            decision.reason == "no_capacity" for decision in decisions
        )
        for name, run in _by_plan(decisions):
            plan = evidence.plans.get(name)
            counts["plan switches in mid-period"] += bool(run[0].position)
            if plan and not _awaits_outcomes(plan):
                counts["decisions compared with the core"] += len(run)
    for settlement in evidence.settlements:
        is_timeout = settlement.reason == "timeout"
        counts["offers timed out" if is_timeout else "offers settled by outcomes"] += 1
    return counts


def _awaits_outcomes(plan):
    return plan.market.settings.outcomes == "feedback" and (plan.market.probability < 1).any()


def _one_each(inputs, answers):
    counts = Counter(answers)
    yield from (f"{name} has {counts[name]}" for name in inputs if counts[name] != 1)
    yield from (f"{name} should have none" for name in counts if name not in inputs)


def _all_decisions(evidence):
    return chain.from_iterable(evidence.decisions.values())


def _by_plan(decisions):
    return ((name, list(run)) for name, run in groupby(decisions, attrgetter("plan")))


def _offers(evidence):
    return {d.id: d for d in _all_decisions(evidence) if d.status == "offered"}


def _with_impressions(evidence, decisions):
    impressions = evidence.impressions
    return ((d, impressions[d.id]) for d in decisions if d.id in impressions)
