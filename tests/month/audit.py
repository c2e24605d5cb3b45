"""Judges the month from its topics. It shares no code with the product, and counts in decimals."""

import json
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from tests.month.story import SHARES, ZONE
from tests.sheet_audit import SheetAudit, read_sheet

_PATIENCE_S = 90


@dataclass
class Books:
    """The records of three topics, and the JSON of `billing` and of `status`."""

    decisions: list
    settlements: list
    outcomes: list
    billing: SimpleNamespace
    status: SimpleNamespace

    @classmethod
    def read(cls, broker, prefix, billing, status):
        topics = (_read(broker, prefix + name) for name in ("matches", "settlements", "outcomes"))
        return cls(*map(list, topics), _parse(billing), _parse(status))

    @property
    def matches(self):
        return [each for each in self.decisions + self.settlements if each.status == "matched"]


def violations(shifts, books):
    sent = [each.id for shift in shifts for each in shift.impressions]
    if [decision.id for decision in books.decisions] != sent:
        yield "the decisions are not one for each impression, in order"
        return
    yield from _check_settlements(books)
    yield from _check_sheets(shifts, books)
    yield from _check_billing(shifts, books)


def _check_settlements(books):
    offers = {each.id: each for each in books.decisions if each.status == "offered"}
    if Counter(each.id for each in books.settlements) != Counter(offers.keys()):
        yield "the settlements are not one for each offer"
        return
    succeeded = {outcome.id for outcome in books.outcomes if outcome.success}
    for each in books.settlements:
        # An edit can take away the room that an offer held.
        is_success = each.status == "matched" or each.reason == "no_capacity"
        if is_success != (each.id in succeeded):
            yield f"{each} does not follow its outcome"
        if (each.advertiser, each.period) != (offers[each.id].advertiser, offers[each.id].period):
            yield f"{each} does not describe its offer"


def _check_sheets(shifts, books):
    audit, decisions = SheetAudit(list(SHARES), ZONE), iter(books.decisions)
    successes = {each.id: each for each in books.settlements if each.status == "matched"}
    for shift in shifts:
        sheet = read_sheet(shift.sheet)
        for impression, decision in zip(shift.impressions, decisions, strict=False):
            if (decision.type, decision.period[:10]) != (impression.type, str(shift.day)):
                yield f"{decision} does not describe {impression}"
            if decision.advertiser:
                match = successes.get(decision.id, decision)
                yield from audit.check(sheet, match, impression.moment)
    shown = {row.advertiser: row for row in books.status.advertisers}
    for (limit, name), spent in audit.spent.items():
        figure = shown[name].total_value if limit == "total_budget" else shown[name].total_matches
        if figure != spent:
            yield f"`status` has {figure} toward the {limit} of {name}, which has spent {spent}"


def _check_billing(shifts, books):
    days = {each.id: str(shift.day) for shift in shifts for each in shift.impressions}
    due, billed = defaultdict(list), defaultdict(list)
    for match in books.matches:
        due[days[match.id], match.advertiser].append(match.value)
    for row in books.billing.rows:
        billed[row.date, row.advertiser].append((row.matches, row.value))
    for key in sorted(due.keys() | billed.keys()):
        if billed[key] != [(len(due[key]), sum(due[key]))]:
            yield f"`billing` has {billed[key]} for {key}, not {len(due[key])} and {sum(due[key])}"


def _parse(text):
    return json.loads(text, parse_float=Decimal, object_hook=lambda own: SimpleNamespace(**own))


def _read(broker, topic):
    """The committed records of a topic that has one partition."""
    settings = {
        "bootstrap.servers": broker,
        "group.id": "month-audit",
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "isolation.level": "read_committed",
        "fetch.queue.backoff.ms": 10,
        "log_level": 0,
    }
    with closing(Consumer(settings)) as consumer:
        consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
        while not (message := consumer.poll(_PATIENCE_S)).error():
            yield _parse(message.value())
        assert message.error().code() == KafkaError._PARTITION_EOF, message.error()
