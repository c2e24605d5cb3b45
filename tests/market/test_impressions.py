import numpy as np

from stream_matcher.market.impressions import NO_PERIOD, Impression, Impressions, optional_numbers
from stream_matcher.numerics.coded import Coded
from stream_matcher.times.grammar import NO_TIME

EVENTS = [Impression("t", "a", period=3), Impression("u", "b"), Impression("t", "c", period=0)]


def batch_of(events, **others):
    types, ids = [event.type for event in events], [event.id for event in events]
    return Impressions.of(types, ids, **optional_numbers(events), **others)


def test_events_come_back_as_they_went_in():
    batch = batch_of(EVENTS)
    assert batch.periods.tolist() == [3, NO_PERIOD, 0]
    assert batch.times_ms.tolist() == [NO_TIME] * 3
    assert list(batch.events([None] * 3)) == EVENTS


def test_every_column_follows_its_rows():
    batch = batch_of(EVENTS, has_id=np.array([True, False, True]), counts=np.array([4, 5, 6]))
    for part in batch[1:], batch[np.array([1, 2])]:
        assert list(part.events([None] * 2)) == EVENTS[1:]
        assert (part.has_id.tolist(), part.counts.tolist()) == ([False, True], [5, 6])


def test_joined_batches_still_know_which_ids_were_made_up():
    made_up = batch_of(EVENTS[:1], has_id=np.array([False]))
    joined = Impressions.joined([made_up, batch_of(EVENTS[1:])])
    assert list(joined.events([None] * 3)) == EVENTS
    assert joined.has_id.tolist() == [False, True, True]


def test_drawn_traffic_has_names_without_holding_them():
    drawn = Impressions.of(Coded(("t", "u"), np.array([1, 0, 1])))[np.array([2, 1])]
    assert isinstance(drawn.types, Coded)
    assert (list(drawn.types), drawn.types[0], len(drawn)) == (["u", "t"], "u", 2)
