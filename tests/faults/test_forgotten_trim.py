"""A broker saves its trims once a minute, so after a crash a changelog can start anywhere."""

from stream_matcher.matching.state.ledger import LedgerCells
from stream_matcher.matching.state.market_state import MarketState
from stream_matcher.service.formats.wire import Publication
from stream_matcher.service.worker.shard.storage import changelog
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    Retired,
    SavedMarket,
    SavedShard,
)


def snapshot(name, cells):
    publication = Publication(name, "id", "hash", 1, 1, 0, 0, 2)
    state = MarketState(cells=LedgerCells(len(cells)))
    state.cells.array[:] = cells
    return list(SavedMarket(publication, 0, 1, state).all_changes())


def recover(changes):
    saved = SavedShard(Checkpoint(shards=1))
    for record in changelog.encode_changes(changes):
        saved.apply(record)
    return saved


def test_changes_before_the_first_snapshot_are_passed_over():
    stale = [*snapshot("news", [1, 1])[1:], *snapshot("sport", [2])[1:]]
    saved = recover([*stale, Retired("sport"), *snapshot("news", [0, 5])])
    assert saved.markets.keys() == {"news"}
    assert saved.markets["news"].state.cells.array.tolist() == [0, 5]
    assert not saved.unopened


def test_a_market_that_no_snapshot_opens_is_noticed():
    assert recover(snapshot("news", [1, 1])[1:]).unopened == {"news"}
