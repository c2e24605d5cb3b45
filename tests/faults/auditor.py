"""Checks the service's promises. Each check takes one market's evidence, and yields what is wrong.

Only `same_as_core` runs any of the product's logic.
"""

import re
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import chain, groupby, islice, pairwise
from operator import attrgetter

from msgspec.json import encode
from msgspec.structs import replace

from stream_matcher.matching.allocator import Allocator
from stream_matcher.matching.state.adjustments import Spend
from tests.deciding import decide
from tests.faults import campaigns
from tests.faults.bookkeeper import Adjustment, Place, Reading
from tests.sheet_audit import EDITS, SheetAudit

_EXAMPLES = 3
_BATCH = 10_000
_UNITS_PER_CURRENCY = 10**7
_LOSS = re.compile("has lost state|past the end|lost offsets|deleted before they were read")

_id_of = attrgetter("id")


@dataclass
class Report:
    violations: dict = field(default_factory=lambda: defaultdict(list))  # a few, by check
    counts: Counter = field(default_factory=Counter)  # how much the checks had to work on


def audit(markets):
    """Runs every check on each `Evidence`, and returns a `Report`."""
    report = Report()
    for evidence in markets:
        for check in CHECKS:
            for violation in islice(check(evidence), _EXAMPLES):
                report.violations[check.__name__].append(violation)
        report.counts.update(_count(evidence))
        del evidence  # before the next market is loaded
    return report


def no_overspend(evidence):
    """Each match was within the capacity of the plan that made it."""
    capacities = {
        name: dict(zip(plan.market.advertisers, plan.market.capacity.tolist(), strict=True))
        for name, plan in evidence.plans.items()
    }
    spent = defaultdict(int)
    for match in chain(evidence.decisions, evidence.settlements):
        if match.status == "matched":
            account = match.market, match.period, match.advertiser
            spent[account] += 1
            capacity = capacities.get(match.plan, {}).get(match.advertiser, 0)
            if spent[account] > capacity:
                yield f"{account} has {spent[account]} matches and a capacity of {capacity}"


def matches_follow_the_sheet(evidence):
    """On target, in flight, at the right price, and within every limit of matches and of money."""
    return (text for step, text in _against_sheets(evidence) if not isinstance(step, Reading))


def no_spend_forgotten(evidence):
    """`status` showed just what the matches and adjustments before it add up to."""
    return (text for step, text in _against_sheets(evidence) if isinstance(step, Reading))


def adjustments_in_turn(evidence):
    """Each came after all that was decided before its command, and before all sent after it."""
    for earlier, later in pairwise(evidence.journal):
        if later.place < earlier.place:
            yield f"{later} stands before {earlier}"
    newest_ms = 0
    for step in _with_journal(evidence):
        if isinstance(step, tuple):
            newest_ms = max(newest_ms, step[1].time)
        elif isinstance(step, Adjustment) and newest_ms > step.sent_ms:
            yield f"{step} stands after an impression from {newest_ms}"


def retries_are_duplicates(evidence):
    """The load repeats an id only at once, and only in a market with `dedupe`."""
    seen = set()
    for decision in evidence.decisions:
        if (decision.id in seen) != (decision.reason == "duplicate"):
            yield f"{decision} is {'a' if decision.id in seen else 'no'} retry"
        seen.add(decision.id)


def one_decision_each(evidence):
    yield from _one_each(map(_id_of, evidence.impressions), map(_id_of, evidence.decisions))
    for decision, impression in _with_impressions(evidence):
        if decision.type != impression.type:
            yield f"{decision} does not describe {impression}"


def one_dead_letter_each(evidence):
    return _one_each(evidence.bad_records, evidence.dead_letters)


def one_settlement_each(evidence):
    return _one_each(_offers(evidence).keys(), map(_id_of, evidence.settlements))


def settlements_follow_outcomes(evidence):
    """Unless a market overbooks, an offer holds capacity, and so its success always finds some."""
    offers = _offers(evidence)
    for settlement in evidence.settlements:
        offer, outcome = offers.get(settlement.id), evidence.outcomes.get(settlement.id)
        if offer is None or offer.plan not in evidence.plans:
            continue  # other checks report these
        allowed = {("missed", "timeout")}
        if outcome is False:
            allowed.add(("missed", None))
        elif outcome:
            allowed.add(("matched", None))
            if evidence.plans[offer.plan].market.settings.overbook:
                allowed.add(("missed", "no_capacity"))
        if (settlement.status, settlement.reason) not in allowed:
            yield f"{settlement} follows the outcome {outcome}"
        if replace(settlement, status="offered", value=0.0, reason=None) != offer:
            yield f"{settlement} does not describe {offer}"


def positions_without_gaps(evidence):
    """Periods only go forward, and each counts its impressions from 0."""
    period, position = None, 0
    for decision in (d for d in evidence.decisions if d.plan and d.reason != "duplicate"):
        if period is None or decision.period > period:
            period, position = decision.period, 0
        if decision.period != period or decision.position != position:
            yield f"{decision} stands where position {position} of period {period} should"
        position = decision.position + 1


def partitions_keep_order(evidence):
    latest = {}
    for _, impression in _with_impressions(evidence):
        if impression.offset < latest.get(impression.partition, 0):
            yield f"{impression} was decided after offset {latest[impression.partition]}"
        latest[impression.partition] = impression.offset


def only_published_plans(evidence):
    """A market follows plans that were committed whole, in their order, and never loses one."""
    remaining = iter(evidence.published or [None])  # a market's load starts after its first plan
    for name, decisions in groupby(evidence.decisions, attrgetter("plan")):
        if name not in remaining:
            yield f"{next(decisions)} is out of turn among the plans {evidence.published}"


def same_as_core(evidence):
    """Decide again in-process, in the same order, with switches and adjustments at their places.

    Markets with real outcomes are left out: no topic shows where those fell among impressions.
    """

    def plan_or_itself(step):
        return step[0].plan if isinstance(step, tuple) else step

    allocator, steps = None, (s for s in _with_journal(evidence) if not isinstance(s, Reading))
    for number, (key, pairs) in enumerate(groupby(steps, plan_or_itself)):
        if isinstance(key, Adjustment):
            allocator.adjust(str(number), _spends(key))
            continue
        plan = evidence.plans.get(key)
        if plan is None or _awaits_outcomes(plan):
            continue
        if allocator is None or allocator.plan is not plan:
            old, allocator = allocator, Allocator(plan)
            if old is not None:
                allocator.continue_from(old)
        while batch := list(islice(pairs, _BATCH)):
            decisions, impressions = zip(*batch, strict=True)
            for live, own in zip(decisions, _decide(allocator, impressions), strict=True):
                if live != own:
                    yield f"Kafka has {live}, and the core makes {own}"


def sinks_saw_only_what_is_committed(evidence):
    """A sink may miss decisions when its worker dies. It never gets one twice."""
    unconfirmed = Counter(map(encode, evidence.seen_by_sinks))
    unconfirmed.subtract(filter(unconfirmed.__contains__, map(encode, evidence.decisions)))
    for decision, surplus in (+unconfirmed).items():
        yield f"sinks saw {decision.decode()}, and {surplus} of those were never committed"


def no_loss_reported(evidence):
    """No fault here makes Kafka lose a record, so a worker that says so raises a false alarm."""
    return filter(_LOSS.search, evidence.log_lines)


CHECKS = (
    no_overspend,
    matches_follow_the_sheet,
    no_spend_forgotten,
    adjustments_in_turn,
    retries_are_duplicates,
    one_decision_each,
    one_dead_letter_each,
    one_settlement_each,
    settlements_follow_outcomes,
    positions_without_gaps,
    partitions_keep_order,
    only_published_plans,
    same_as_core,
    sinks_saw_only_what_is_committed,
    no_loss_reported,
)


def _count(evidence):
    decisions, plans = evidence.decisions, evidence.plans
    reasons = Counter(map(attrgetter("reason"), decisions))
    by_plan = Counter(map(attrgetter("plan"), decisions))
    firsts = [next(run) for _, run in groupby(decisions, attrgetter("plan"))]
    timeouts = sum(settlement.reason == "timeout" for settlement in evidence.settlements)
    editor, sheets = _sheet_audit(), [d.plan for d in firsts if d.plan in campaigns.SHEETS]
    for name in sheets:
        editor.publish(campaigns.SHEETS[name])
    lowers = [entry.lower for entry in evidence.journal if isinstance(entry, Adjustment)]
    return {
        "impressions": len(evidence.impressions),
        "decisions": len(decisions),
        "decisions compared with the core": sum(
            by_plan[name] for name, plan in plans.items() if not _awaits_outcomes(plan)
        ),
        "decisions seen by sinks": len(evidence.seen_by_sinks),
        "turned away for lack of capacity": reasons["no_capacity"],
        "matches checked against a sheet": sum(
            d.status == "matched" and d.plan in campaigns.SHEETS for d in decisions
        ),
        "retries recognised": reasons["duplicate"],
        "offers settled by outcomes": len(evidence.settlements) - timeouts,
        "offers timed out": timeouts,
        "dead letters": len(evidence.dead_letters),
        "periods": len(set(map(attrgetter("period"), decisions)) - {None}),
        "plan switches in mid-period": sum(bool(first.position) for first in firsts),
        **{f"edits: {kind}": editor.edits[kind] for kind in EDITS},
        "edits: rollbacks": len(sheets) - len(set(sheets)),
        "adjustments that raise": lowers.count(False),
        "adjustments that credit": lowers.count(True),
        "readings of spend": len(evidence.journal) - len(lowers),
    }


def _sheet_audit():
    return SheetAudit(list(campaigns.ATTRIBUTES), period_s=campaigns.PERIOD_S)


def _against_sheets(evidence):
    """Yields each complaint about a match or a reading, after the step that it is about."""
    checker = _sheet_audit()
    for step in _with_journal(evidence):
        match step:
            case Adjustment(spend, lower):
                for name, amounts in spend.items():
                    checker.adjust(name, lower=lower, **amounts)
            case Reading(place, shown):
                for total, spent in checker.spent.items():
                    if shown.get(total) != spent:
                        yield step, f"at {place}, {total} is {shown.get(total)} and not {spent}"
            case decision, impression if sheet := campaigns.SHEETS.get(decision.plan):
                checker.publish(sheet)
                if decision.status == "matched":
                    moment = datetime.fromtimestamp(impression.time / 1000, UTC)
                    yield from ((step, text) for text in checker.check(sheet, decision, moment))


def _with_journal(evidence):
    """Each decision with its impression, and the journal's entries at their places among them."""
    entries = deque(evidence.journal)
    for decision, impression in _with_impressions(evidence):
        if entries and decision.position is not None:
            place = Place.of(decision.period, decision.position)
            while entries and entries[0].place <= place:
                yield entries.popleft()
        yield decision, impression
    yield from entries


def _spends(adjustment):
    def spend(capacity=None, budget=None):
        units = None if budget is None else int(budget * _UNITS_PER_CURRENCY)
        return Spend(capacity, units, adjustment.lower)

    return {name: spend(**amounts) for name, amounts in adjustment.spend.items()}


def _decide(allocator, impressions):
    return decide(
        allocator,
        ids=[impression.id for impression in impressions],
        types=[impression.type for impression in impressions],
        times_ms=[impression.time for impression in impressions],
        periods=[impression.period for impression in impressions],
        now_ms=0,
    )


def _awaits_outcomes(plan):
    return plan.market.settings.outcomes == "feedback" and (plan.market.probability < 1).any()


def _one_each(inputs, answers):
    due, given = Counter(inputs), Counter(answers)
    for name in {name for name, _ in due.items() ^ given.items()}:
        yield f"{name} should have {due[name]}, and has {given[name]}"


def _offers(evidence):
    return {d.id: d for d in evidence.decisions if d.status == "offered"}


def _with_impressions(evidence):
    pairs = zip(evidence.decisions, evidence.decided, strict=True)
    return (pair for pair in pairs if pair[1])
