"""Reads a shard's state back from Kafka, and checks that all of it is still there."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from stream_matcher.market.events import REPLAY_PREFIX
from stream_matcher.service import layout, topics
from stream_matcher.service.clock import now_ms
from stream_matcher.service.kafka.cluster import EARLIEST, LATEST, Cluster, Partition
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.reader import Reader, is_past_end
from stream_matcher.service.worker.health import Heartbeat
from stream_matcher.service.worker.shard.storage.changelog import (
    Change,
    Checkpoint,
    Retired,
    SavedShard,
)
from stream_matcher.service.worker.shard.storage.loss import Loss
from stream_matcher.service.worker.shard.storage.witness import Witness, read_witness

_FETCH_BYTES = 3 << 20
_TRANSACTIONAL_TOPICS = (topics.CHANGELOG, topics.MATCHES, topics.SETTLEMENTS, topics.DEAD_LETTERS)
_OPEN_TRANSACTION_PATIENCE_S = 5
_RECHECK_S = 0.02
_NAMES_IN_LOG = 50
_HOW_TO_GO_ON = (
    "Publish each plan again. Its advertisers then count as full until the current period ends, "
    "and a flight with a total takes nothing until `stream-matcher adjust` has set its spend. "
    "To start a market from zero spend instead, run `stream-matcher retire` before you publish. "
    "`stream-matcher check` shows if the topic's retention deleted the state"
)


@dataclass
class Recovered:
    saved: SavedShard
    changelog_end: int
    changelog_since_ms: int  # the time of its oldest record
    # If Kafka has lost something: what to commit before going on, and then to tell the operator.
    repairs: list[Change] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)


async def recover(cluster: Cluster, number: int, heartbeat: Heartbeat) -> Recovered:
    """Fence the shard's former owner first. Only then is the changelog's end final."""
    routed = layout.partition_for(cluster, topics.ROUTED, number)
    changelog = layout.partition_for(cluster, topics.CHANGELOG, number)
    witness = await read_witness(cluster, routed)  # first, so that it cannot be the newer one
    await _wait_out_open_transactions(cluster, number)
    firsts = await cluster.offsets([changelog, routed], EARLIEST)
    ends = await cluster.offsets([changelog, routed], LATEST, committed=False)
    spans = {partition: range(firsts[partition], ends[partition]) for partition in ends}

    recovered = await read_changelog(
        cluster, changelog, spans[changelog], heartbeat.beat_recovering
    )
    saved = recovered.saved
    if saved.has_checkpoint:
        await _follow_routed_topic(cluster, routed, spans[routed], recovered)
    saved.checkpoint.routed_id = cluster.topics[routed.topic].id
    is_behind = witness is not None and await _is_behind(cluster, changelog, recovered, witness)
    # Each of the two topics is trimmed only after a checkpoint.
    is_gone = not saved.has_checkpoint and (witness or firsts[changelog] or firsts[routed])
    if is_behind or is_gone:
        _give_up_everything(changelog, spans[routed], witness, recovered)
    elif saved.unopened or len(saved.markets) < (saved.checkpoint.market_count or 0):
        _give_up_missing_markets(changelog, witness, recovered)
    saved.checkpoint.resume_offset = max(saved.checkpoint.resume_offset, firsts[routed])
    return recovered


async def _wait_out_open_transactions(cluster: Cluster, number: int) -> None:
    """If Kafka lost the end of one, our next commit would commit it too, even if it aborted."""
    partitions = [layout.partition_for(cluster, role, number) for role in _TRANSACTIONAL_TOPICS]
    ends = await cluster.offsets(partitions, LATEST, committed=False)
    started_s = time.monotonic()
    for partition, end in ends.items():
        while (stable := (await cluster.offsets([partition], LATEST))[partition]) < end:
            # A quota draws out the transactions of other shards.
            waited_s = time.monotonic() - max(started_s, cluster.throttled_until_s)
            if waited_s > _OPEN_TRANSACTION_PATIENCE_S:
                raise KafkaFailure(
                    f"{partition}: the transaction at offset {stable} is still open "
                    "(if it stays so, see 'Hanging transactions' in docs/guides/repairs.md)"
                )
            await asyncio.sleep(_RECHECK_S)


async def read_changelog(
    cluster: Cluster, changelog: Partition, span: range, on_progress: Callable[[], None]
) -> Recovered:
    """The committed state in these offsets. It writes nothing."""
    shards = layout.count_shards(cluster)
    saved, since_ms = SavedShard(Checkpoint(shards)), now_ms()
    with Reader(cluster, {changelog: span.start}, batch_bytes=_FETCH_BYTES) as reader:
        while reader.positions[changelog] < span.stop:
            for fetched in await reader.poll():
                for record in fetched.values:
                    saved.apply(record)
                if fetched.values:
                    since_ms = min(since_ms, fetched.timestamps_ms[0])
                    on_progress()
    if saved.checkpoint.shards != shards:
        evidence = f"it has {shards}, and the state was written for {saved.checkpoint.shards}"
        raise layout.changed_layout(cluster.connection, evidence)
    return Recovered(saved, span.stop, since_ms)


async def _follow_routed_topic(
    cluster: Cluster, routed: Partition, span: range, recovered: Recovered
) -> None:
    """If the checkpoint's offsets do not fit the topic, read all of it. Repeats are dropped."""
    checkpoint = recovered.saved.checkpoint
    is_another = checkpoint.routed_id not in (None, cluster.topics[routed.topic].id)
    is_beyond = checkpoint.read_offset > span.stop
    if is_another or (is_beyond and await is_past_end(cluster, routed, checkpoint.read_offset)):
        checkpoint.resume_offset = checkpoint.read_offset = span.start
        what = "was made anew or cut short"
    elif checkpoint.resume_offset < span.start:
        what = f"was deleted up to offset {span.start}, and read up to {checkpoint.resume_offset}"
    else:
        return
    recovered.losses.append(
        f"{routed} {what}. Spend is kept, but impressions and plans that waited there are lost. "
        "Publish any such plan again. `stream-matcher check` shows if retention deleted them"
    )


async def _is_behind(
    cluster: Cluster, changelog: Partition, recovered: Recovered, witness: Witness
) -> bool:
    if witness.changelog_id != cluster.topics[changelog.topic].id:
        return True
    is_beyond = witness.changelog_end > recovered.changelog_end
    return is_beyond and await is_past_end(cluster, changelog, witness.changelog_end)


def _give_up_everything(
    changelog: Partition, routed: range, witness: Witness | None, recovered: Recovered
) -> None:
    """The newest state is gone. What is left of the older is of no use, since it has spent less."""
    saved, checkpoint = recovered.saved, recovered.saved.checkpoint
    names = saved.markets.keys() | saved.unopened
    recovered.repairs += map(Retired, sorted(names))
    saved.markets.clear()
    checkpoint.loss.doubtful_until_offset = routed.stop
    are_all_named = False
    if witness is not None:
        names.update(witness.markets or [])
        checkpoint.released |= witness.released or {}
        is_same_topic = witness.routed_id == checkpoint.routed_id
        if is_same_topic and routed.start <= witness.read_offset <= routed.stop:
            checkpoint.resume_offset = witness.resume_offset
            checkpoint.read_offset = witness.read_offset
            are_all_named = witness.markets is not None  # later ones are still on the routed topic
    checkpoint.loss.has_unnamed_markets |= not are_all_named
    _note_loss(changelog, names, checkpoint.loss, recovered)


def _give_up_missing_markets(
    changelog: Partition, witness: Witness | None, recovered: Recovered
) -> None:
    """The changelog's start is gone, and with it the markets that were opened there."""
    saved, checkpoint = recovered.saved, recovered.saved.checkpoint
    recovered.repairs += map(Retired, sorted(saved.unopened))
    names = set(saved.unopened)
    if witness is not None and witness.read_offset == checkpoint.read_offset:
        names.update(set(witness.markets or []) - saved.markets.keys())
    if len(saved.markets) + len(names) != checkpoint.market_count:
        checkpoint.loss.has_unnamed_markets = True
    _note_loss(changelog, names, checkpoint.loss, recovered)


def _note_loss(changelog: Partition, names: set[str], loss: Loss, recovered: Recovered) -> None:
    live = sorted(name for name in names if not name.startswith(REPLAY_PREFIX))
    loss.noticed_ms, loss.retired = now_ms(), set()
    loss.markets |= dict.fromkeys(live, 0)
    listed = list(map(repr, live[:_NAMES_IN_LOG]))
    if loss.has_unnamed_markets or len(live) > _NAMES_IN_LOG:
        listed.append("any market that now has no plan")
    if listed:
        recovered.losses.append(
            f"{changelog} has lost state: the plan, spend and pending offers of "
            f"{', '.join(listed)}. Their impressions get no_plan. {_HOW_TO_GO_ON}"
        )
