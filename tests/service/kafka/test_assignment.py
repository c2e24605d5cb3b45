import random
from collections import Counter

from aiokafka.coordinator.protocol import ConsumerProtocol

from stream_matcher.service.kafka.cluster import Partition
from stream_matcher.service.kafka.group import Subscription, assign

COUNTS = {"impressions": 5, "outcomes": 1, "routed": 12}
TOPICS = list(COUNTS)


def in_topic(partitions, topic):
    return {partition for partition in partitions if partition.topic == topic}


def test_through_joins_and_leaves_shares_stay_even_and_only_what_must_move_does():
    rng, given = random.Random(1), {}
    for generation in range(300):
        before = dict(given)
        is_join = len(given) < 2 or (len(given) < 15 and rng.random() < 0.5)
        changed = f"{rng.random()}" if is_join else rng.choice(sorted(given))
        names = given.keys() ^ {changed}
        members = {m: Subscription(TOPICS, before.get(m, frozenset()), generation) for m in names}
        given = assign(members, COUNTS)
        owners = Counter(partition for owned in given.values() for partition in owned)
        assert list(owners.values()) == [1] * sum(COUNTS.values())
        for topic, count in COUNTS.items():
            shares = [len(in_topic(owned, topic)) for owned in given.values()]
            assert max(shares) - min(shares) <= 1
            if is_join:
                assert len(in_topic(given[changed], topic)) == count // len(given)
        for member in names - {changed}:
            assert given[member] <= before[member] if is_join else given[member] >= before[member]


def test_a_member_that_was_frozen_does_not_take_back_what_others_now_own():
    first, second = (frozenset({Partition("routed", index)}) for index in range(2))
    members = {
        "a": Subscription(["routed"], first, generation=8),
        "frozen": Subscription(["routed"], first, generation=7),
        "z": Subscription(["routed"], second, generation=8),
    }
    assert assign(members, {"routed": 2}) == {"a": first, "frozen": set(), "z": second}


def test_a_member_gets_only_topics_that_it_reads():
    given = assign({"a": Subscription(["x"]), "b": Subscription(["y"])}, {"x": 2, "y": 1})
    assert given == {"a": {("x", 0), ("x", 1)}, "b": {("y", 0)}}


def test_subscriptions_are_understood_between_releases():
    ours = Subscription(TOPICS, frozenset({Partition("routed", 3)}), generation=4)
    assert Subscription.decode(ours.encode()) == ours
    assert ConsumerProtocol.METADATA.decode(ours.encode()).subscription == TOPICS
    theirs = ConsumerProtocol.METADATA(0, TOPICS, b"")
    assert Subscription.decode(theirs.encode()) == Subscription(TOPICS)
