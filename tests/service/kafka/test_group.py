"""Members of one group on a real broker, some of them as the first release had them."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest
from aiokafka import AIOKafkaConsumer
from confluent_kafka.admin import NewPartitions

from stream_matcher.service.kafka.cluster import Cluster, Partition, discard
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.group import Group
from tests.service.harness import PATIENCE_S, eventually

SESSION_MS = 30_000
PARTITIONS = 6


class Member:
    owned = frozenset()

    def __init__(self, site):
        self._exits = AsyncExitStack()
        self._site, self._topic = site, site.prefix + "work"

    async def join(self, session_ms=SESSION_MS):
        def note(assigned):
            self.owned = assigned

        self.group = Group(self._site.connection, self._topic, [self._topic], session_ms, note)
        await self._exits.enter_async_context(self.group)
        self.staying = asyncio.create_task(self.group.stay())
        self._exits.callback(discard, self.staying)
        return self

    async def leave(self):
        await self._exits.aclose()


class FirstReleaseMember(Member):
    """It had aiokafka's consumer, with its default assignor."""

    async def join(self):
        self._consumer = AIOKafkaConsumer(
            self._topic,
            bootstrap_servers=self._site.broker,
            group_id=self._topic,
            enable_auto_commit=False,
            heartbeat_interval_ms=200,
        )
        await self._exits.enter_async_context(self._consumer)
        return self

    @property
    def owned(self):
        return {Partition(*partition) for partition in self._consumer.assignment()}


async def settled(*members, partitions=PARTITIONS):
    """What each owns, once all have an even share."""
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        shares = [member.owned for member in members]
        is_even = {len(share) for share in shares} == {partitions // len(members)}
        if is_even and len(set().union(*shares)) == partitions:
            return shares
        assert time.monotonic() < deadline_s, shares
        await asyncio.sleep(0.02)


def prepare(site):
    """Make the topic, and wait until the broker has a coordinator for groups."""

    async def has_coordinator():
        async with Cluster(site.connection) as cluster:
            try:
                await cluster.group_offsets(site.prefix + "work", [])
            except KafkaFailure:
                return False
        return True

    site.create_topic("work", PARTITIONS)
    eventually(lambda: asyncio.run(has_coordinator()))


def test_only_what_must_move_does_also_when_the_leader_leaves(site):
    async def run():
        leader = await Member(site).join()
        await settled(leader)
        second = await Member(site).join()
        of_two = await settled(leader, second)
        third = await Member(site).join()
        of_three = await settled(leader, second, third)
        assert of_three[0] < of_two[0] and of_three[1] < of_two[1]
        started_s = time.monotonic()
        await leader.leave()
        await settled(second, third)
        assert time.monotonic() - started_s < SESSION_MS / 1000
        assert second.owned > of_three[1] and third.owned > of_three[2]
        await asyncio.gather(second.leave(), third.leave())

    prepare(site)
    asyncio.run(run())


@pytest.mark.parametrize("kinds", [(Member, FirstReleaseMember), (FirstReleaseMember, Member)])
def test_it_shares_a_group_with_the_first_release_whichever_leads(site, kinds):
    async def run():
        leader = await kinds[0](site).join()
        await settled(leader)
        follower = await kinds[1](site).join()
        of_two = await settled(leader, follower)
        third = await Member(site).join()
        await settled(leader, follower, third)
        if kinds[0] is Member:
            assert leader.owned < of_two[0] and follower.owned < of_two[1]
        await leader.leave()
        await settled(follower, third)
        await asyncio.gather(follower.leave(), third.leave())

    prepare(site)
    asyncio.run(run())


def test_new_partitions_are_shared_out_and_only_their_owner_commits(site):
    async def run():
        first, second = await Member(site).join(), await Member(site).join()
        before = await settled(first, second)
        site.admin.create_partitions([NewPartitions(name, 8)])[name].result(30)
        await settled(first, second, partitions=8)
        assert first.owned > before[0] and second.owned > before[1]
        offsets = {min(first.owned): (7, "text")}
        async with Cluster(site.connection) as cluster:
            assert not await second.group.commit(cluster, offsets)
            assert await first.group.commit(cluster, offsets)
            assert await cluster.group_offsets(name, offsets) == offsets
        await asyncio.gather(first.leave(), second.leave())

    name = site.prefix + "work"
    prepare(site)
    asyncio.run(run())


def test_a_member_that_was_expelled_joins_again(site):
    async def run():
        member = await Member(site).join(session_ms=1000)
        await settled(member)
        member.owned = set()
        time.sleep(2.5)  # as a frozen process, it sends no heartbeat
        await settled(member)
        await member.leave()

    prepare(site)
    asyncio.run(run())


def test_a_session_timeout_out_of_bounds_is_refused_with_the_settings_to_look_at(site):
    async def run():
        await (await Member(site).join(session_ms=10)).staying

    prepare(site)
    with pytest.raises(KafkaFailure, match=r"--session-timeout .* group\.min\.session") as raised:
        asyncio.run(run())
    assert raised.value.is_refusal
