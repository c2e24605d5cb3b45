"""Requests that make topics, or find out what a cluster is and allows without changing it."""

from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from aiokafka import errors
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.api import Request, RequestStruct, Response, ResponseHeader_v0
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.transaction import EndTxnRequest
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int8,
    Int16,
    Int32,
    Schema,
    TaggedFields,
)

from stream_matcher.service.kafka.cluster import Cluster
from stream_matcher.service.kafka.failures import check, failure_for
from stream_matcher.service.kafka.link import REQUEST_TIMEOUT_MS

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
    response = await cluster.send(cluster.controller, _CreateTopicRequest(topic, dry_run))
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
    response = await cluster.send(node, _AbilitiesRequest())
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

_TEXT = CompactString("utf-8")
_TAGS = ("tags", TaggedFields)
_FEATURES = CompactArray(("name", _TEXT), ("lowest", Int16), ("highest", Int16), _TAGS)
_TOPICS_ASKED_FOR = CompactArray(
    ("name", _TEXT),
    ("partitions", Int32),
    ("replicas", Int16),
    ("assignments", CompactArray(Int32)),  # always empty
    ("config", CompactArray(("name", _TEXT), ("value", _TEXT), _TAGS)),
    _TAGS,
)
_CONFIG_MADE = CompactArray(
    ("name", _TEXT),
    ("value", _TEXT),
    ("is_read_only", Boolean),
    ("source", Int8),
    ("is_sensitive", Boolean),
    _TAGS,
)
_TOPICS_MADE = CompactArray(
    ("name", _TEXT),
    ("error_code", Int16),
    ("error_message", _TEXT),
    ("partitions", Int32),
    ("replicas", Int16),
    ("config", _CONFIG_MADE),
    _TAGS,
)


class _CreateTopicsResponse(Response):
    API_KEY = 19
    API_VERSION = 5
    SCHEMA = Schema(("throttle_time_ms", Int32), ("topics", _TOPICS_MADE), _TAGS)


class _CreateTopics(RequestStruct):
    API_KEY = 19
    API_VERSION = 5
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _CreateTopicsResponse
    SCHEMA = Schema(
        ("topics", _TOPICS_ASKED_FOR), ("timeout_ms", Int32), ("validate_only", Boolean), _TAGS
    )


class _CreateTopicRequest(Request[_CreateTopics]):
    API_KEY = 19

    def __init__(self, topic: NewTopic, dry_run: bool) -> None:
        self._topic = topic
        self._dry_run = dry_run

    def build(self, request_struct_class: type[_CreateTopics]) -> Any:
        topic = self._topic
        config: list[Any] = [(key, value, {}) for key, value in topic.config.items()]
        row: Any = (topic.name, topic.partitions, topic.replicas, [], config, {})
        return request_struct_class([row], REQUEST_TIMEOUT_MS, self._dry_run, {})


class _ApiVersionsResponse(Response):
    API_KEY = 18
    API_VERSION = 3
    SCHEMA = Schema(
        ("error_code", Int16),
        ("apis", CompactArray(("key", Int16), ("lowest", Int16), ("highest", Int16), _TAGS)),
        ("throttle_time_ms", Int32),
        _TAGS,
    )


class _ApiVersions(RequestStruct):
    API_KEY = 18
    API_VERSION = 3
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _ApiVersionsResponse
    SCHEMA = Schema(("software_name", _TEXT), ("software_version", _TEXT), _TAGS)

    def parse_response_header(self, read_buffer: BytesIO) -> Any:
        return ResponseHeader_v0.decode(read_buffer)  # this one response never has tags there


class _AbilitiesRequest(Request[_ApiVersions]):
    API_KEY = 18

    def build(self, request_struct_class: type[_ApiVersions]) -> Any:
        return request_struct_class("stream-matcher", "unknown", {})
