"""Requests that make topics, or find out what a cluster is and allows without changing it."""

from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from aiokafka import errors
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.transaction import EndTxnRequest
from aiokafka.protocol.types import Boolean, CompactArray, Int8, Int16, Int32

from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import check, failure_for
from stream_matcher.service.kafka.link import (
    API_VERSIONS_KEY,
    CLIENT_ID,
    REQUEST_TIMEOUT_MS,
    TAGS,
    TEXT,
    flexible_request,
)

_BROKER_RESOURCE = 4
_SUPPORTED_FEATURES_TAG = 0
_NO_PRODUCER = 2**63 - 1  # Kafka counts producer ids up from 0
_SETTINGS_REFUSED = (errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno)


@dataclass(frozen=True)
class NewTopic:
    name: str
    partitions: int
    replicas: int
    config: Mapping[str, str]


@dataclass(frozen=True)
class Verdict:
    """A cluster's answer to a request for a new topic."""

    code: int
    reason: str
    config: Mapping[str, str]  # all the topic's settings, if we may read them

    @property
    def exists_already(self) -> bool:
        return bool(self.code == errors.TopicAlreadyExistsError.errno)

    @property
    def is_accepted(self) -> bool:
        return not self.code or self.exists_already

    @property
    def lacks_brokers(self) -> bool:
        return bool(self.code == errors.InvalidReplicationFactorError.errno)

    @property
    def may_be_about_settings(self) -> bool:
        return self.code in _SETTINGS_REFUSED

    @property
    def is_final(self) -> bool:
        """Asking again in the same way will not help."""
        return self.may_be_about_settings or failure_for(self.code, self.reason).is_refusal


@dataclass(frozen=True)
class Abilities:
    """What one broker's software can do."""

    api_keys: frozenset[int]
    newest_metadata_version: int | None  # only a KRaft broker has one


async def create_topic(cluster: Cluster, topic: NewTopic, *, dry_run: bool = False) -> Verdict:
    """A dry run goes through the same checks of rights, policy and brokers, and makes nothing."""
    settings: list[Any] = [(key, value, {}) for key, value in topic.config.items()]
    row: Any = (topic.name, topic.partitions, topic.replicas, [], settings, {})
    request = _CreateTopics([row], REQUEST_TIMEOUT_MS, dry_run, {})
    response = await cluster.send(cluster.controller, request)
    ((_, code, message, _, _, entries, _),) = response.topics
    config = {key: value for key, value, *_ in entries or () if value is not None}
    reason = message or errors.for_code(code).message
    return Verdict(code, " ".join(reason.split()).rstrip("."), config)


async def replica_holders(cluster: Cluster) -> set[int]:
    """The brokers, up or down, that hold a replica of any topic that we may see."""
    response = await cluster.send(cluster.controller, MetadataRequest(None))
    partitions = (partition for *_, partitions in response.topics for partition in partitions)
    return {node for _, _, _, replicas, *_ in partitions for node in replicas}


async def broker_config(cluster: Cluster) -> dict[str, str]:
    """One broker's settings. They are empty if we may not read them."""
    resource: Any = (_BROKER_RESOURCE, str(cluster.controller), None)
    response = await cluster.send(cluster.controller, DescribeConfigsRequest([resource]))
    entries = (entry for *_, entries in response.resources for entry in entries)
    return {key: value for key, value, *_ in entries if value is not None}


async def abilities(cluster: Cluster, node: int) -> Abilities:
    response = await cluster.send(node, _ApiVersions(CLIENT_ID, "unknown", {}))
    check(response.error_code, f"broker {node}")
    encoded = response.tags.get(_SUPPORTED_FEATURES_TAG)
    features = _FEATURES.decode(BytesIO(encoded)) if encoded else []
    newest = {name: highest for name, _, highest, _ in features}
    return Abilities(frozenset(key for key, *_ in response.apis), newest.get("metadata.version"))


# The two probes speak for a member and a producer that do not exist, so they join and fence
# nothing. Any broker checks the right first. Looking for the coordinator instead would make a new
# cluster create its internal topics.


async def may_join_group(cluster: Cluster, group: str) -> bool:
    response = await cluster.send(cluster.controller, HeartbeatRequest(group, -1, "no-such-member"))
    return bool(response.error_code != errors.GroupAuthorizationFailedError.errno)


async def may_use_transactional_id(cluster: Cluster, name: str) -> bool:
    code = await _end_no_transaction(cluster, cluster.controller, name)
    return bool(code != errors.TransactionalIdAuthorizationFailed.errno)


async def has_transaction_coordinator(cluster: Cluster, name: str) -> bool:
    """False also in a cluster where nobody has begun a transaction yet."""
    codes = [await _end_no_transaction(cluster, node, name) for node in cluster.brokers]
    return errors.InvalidProducerIdMapping.errno in codes


async def _end_no_transaction(cluster: Cluster, node: int, name: str) -> int:
    return int((await cluster.send(node, EndTxnRequest(name, _NO_PRODUCER, 0, False))).error_code)


# aiokafka lacks the two versions below. CreateTopics 5 is the first to answer with the topic's
# settings, and ApiVersions 3 the first to list features.

_FEATURES = CompactArray(("name", TEXT), ("lowest", Int16), ("highest", Int16), TAGS)
_TOPICS_ASKED_FOR = CompactArray(
    ("name", TEXT),
    ("partitions", Int32),
    ("replicas", Int16),
    ("assignments", CompactArray(Int32)),  # always empty
    ("config", CompactArray(("name", TEXT), ("value", TEXT), TAGS)),
    TAGS,
)
_CONFIG_MADE = CompactArray(
    ("name", TEXT),
    ("value", TEXT),
    ("is_read_only", Boolean),
    ("source", Int8),
    ("is_sensitive", Boolean),
    TAGS,
)
_TOPICS_MADE = CompactArray(
    ("name", TEXT),
    ("error_code", Int16),
    ("error_message", TEXT),
    ("partitions", Int32),
    ("replicas", Int16),
    ("config", _CONFIG_MADE),
    TAGS,
)
_CreateTopics = flexible_request(
    "CreateTopics",
    api_key=19,
    version=5,
    asks=[("topics", _TOPICS_ASKED_FOR), ("timeout_ms", Int32), ("validate_only", Boolean)],
    answers=[("throttle_time_ms", Int32), ("topics", _TOPICS_MADE)],
)
_ApiVersions = flexible_request(
    "ApiVersions",
    api_key=API_VERSIONS_KEY,
    version=3,
    asks=[("software_name", TEXT), ("software_version", TEXT)],
    answers=[
        ("error_code", Int16),
        ("apis", CompactArray(("key", Int16), ("lowest", Int16), ("highest", Int16), TAGS)),
        ("throttle_time_ms", Int32),
    ],
)
