"""What workers keep in Kafka: the changelog, the routed topic and the bookmarks beside offsets."""

from pathlib import Path

import msgspec

from stream_matcher.errors import ServiceError
from stream_matcher.service.formats import wire
from stream_matcher.service.worker.router.frontier import Bookmark, read_bookmark
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    SavedShard,
    encode_changes,
)

FORMATS = Path(__file__).parents[2] / "formats"


def seeds():
    for path in sorted(FORMATS.glob("*/changelog*.bin")):
        yield b"c" + path.read_bytes()
    for path in sorted(FORMATS.glob("*/routed*.hex")):
        yield from (b"r" + bytes.fromhex(line) for line in path.read_text().split())
    for path in sorted(FORMATS.glob("*/*changelog.hex")):
        yield from (b"c" + bytes.fromhex(line) for line in path.read_text().split())
    yield b"b" + msgspec.json.encode(Bookmark("topic", 50, 60))


def run(data):
    """The first byte chooses the parser."""
    parse = {b"c": _changelog, b"r": _routed, b"b": _bookmark}.get(data[:1], _changelog)
    return parse(data[1:])


def _changelog(record):
    saved = SavedShard(Checkpoint(shards=1))
    try:
        saved.apply(record)
    except ServiceError:
        return False
    for market in saved.markets.values():
        if len(market.state.cells.array) < 10_000:  # a snapshot reads every cell
            list(encode_changes(list(market.all_changes())))
    return True


def _routed(record):
    try:
        message = wire.decode_routed(record)
    except (ValueError, ServiceError):
        return False
    if isinstance(message, wire.Pack):
        columns = [message.offsets, message.merge_ms, message.markets, message.keys]
        assert {len(column) for column in columns} == {len(message)}
        message[1:]
    return True


def _bookmark(metadata):
    try:
        _, bookmark = read_bookmark((9, metadata.decode(errors="replace")))
    except ServiceError:
        return False
    return bookmark is not None and bookmark.frontier_at(0) is not None
