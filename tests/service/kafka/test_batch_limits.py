"""Batches fit a topic's limit, whether or not we may read it."""

import pytest
from confluent_kafka import admin

from stream_matcher.service import opening
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.writer import Outbox, produce
from tests.service.harness import eventually
from tests.service.kafka.strict_broker import run_on_cluster

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

VALUES = [b"%0100d" % number for number in range(5000)]
LIMIT_BYTES = 50_000


async def write(cluster, partition):
    outbox = Outbox(cluster)
    outbox.extend(partition, [None] * len(VALUES), VALUES)
    return (await produce(cluster, outbox))[partition]


def lower_limit(site, topic):
    entry = admin.ConfigEntry(
        "max.message.bytes", str(LIMIT_BYTES), incremental_operation=admin.AlterConfigOpType.SET
    )
    resource = admin.ConfigResource("topic", topic, incremental_configs=[entry])
    site.admin.incremental_alter_configs([resource])[resource].result(30)

    def is_lowered():
        settings = site.admin.describe_configs([resource])[resource].result(30)
        return settings[entry.name].value == entry.value

    eventually(is_lowered)


def hide_settings(site, topic):
    where = admin.ResourceType.TOPIC, topic, admin.ResourcePatternType.LITERAL
    rules = [
        admin.AclBinding(*where, "User:*", "*", operation, permission)
        for operation, permission in [
            (admin.AclOperation.ALL, admin.AclPermissionType.ALLOW),
            (admin.AclOperation.DESCRIBE_CONFIGS, admin.AclPermissionType.DENY),
        ]
    ]
    for created in site.admin.create_acls(rules).values():
        created.result(30)


@pytest.mark.parametrize(("is_hidden", "expected_refusals"), [(False, 1), (True, 4)])
def test_a_limit_that_is_lowered_is_found(strict, strict_site, is_hidden, expected_refusals):
    async def work(cluster, partition):
        if is_hidden:
            hide_settings(strict_site, partition.topic)
        lower_limit(strict_site, partition.topic)
        with pytest.raises(KafkaFailure, match=r"max\.message\.bytes"):
            await write(cluster, partition)
        for refusals in range(1, 10):
            async with opening.open_cluster(connection) as fresh:
                try:
                    return refusals, await write(fresh, partition), fresh
                except KafkaFailure:
                    continue
        pytest.fail("no batch was small enough")

    connection = strict.connection(strict_site)
    refusals, offsets, cluster = run_on_cluster(connection, work)
    assert (refusals, offsets) == (expected_refusals, range(len(VALUES)))
    assert LIMIT_BYTES // 3 < cluster.max_record_bytes(connection.name("matches")) < LIMIT_BYTES
