"""How a request to Kafka fails, and whether trying again can help."""

import ssl

from aiokafka import errors

NETWORK_ERRORS = (OSError, errors.KafkaError, NotImplementedError)

_PRODUCER_FENCED = 90
_NAMES_THAT_AIOKAFKA_LACKS = {
    76: "UNSUPPORTED_COMPRESSION_TYPE",
    81: "GROUP_MAX_SIZE_REACHED",
    87: "INVALID_RECORD",
    89: "THROTTLING_QUOTA_EXCEEDED",
    _PRODUCER_FENCED: "PRODUCER_FENCED",
}
# Where a setting is the usual cause, by the error's name.
_ADVICE = {
    "GROUP_MAX_SIZE_REACHED": "there are more workers than the brokers' group.max.size",
    "INCONSISTENT_GROUP_PROTOCOL": "another application uses this group; choose a --group",
    "INVALID_RECORD": "a topic with cleanup.policy=compact takes no record without a key",
    "INVALID_SESSION_TIMEOUT": "--session-timeout must lie between the brokers' "
    "group.min.session.timeout.ms and group.max.session.timeout.ms",
    "INVALID_TIMESTAMP": "check this machine's clock, and the topic's message.timestamp.* limits",
    "INVALID_TRANSACTION_TIMEOUT": "the brokers' transaction.max.timeout.ms is too low",
    "MESSAGE_SIZE_TOO_LARGE": "a batch is over the topic's max.message.bytes",
    "NOT_ENOUGH_REPLICAS": "fewer replicas are in sync than the topic's min.insync.replicas",
}
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
    errors.InvalidReplicationFactorError,
    errors.InvalidTopicError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeout,
    errors.InconsistentGroupProtocolError,
    errors.IncompatibleBrokerVersion,
    ssl.SSLCertVerificationError,
    NotImplementedError,  # aiokafka's way to say that the broker is too old
)


class KafkaFailure(Exception):
    """A request failed, and may or may not have taken effect."""

    def __init__(self, message: str, *, code: int = 0, is_refusal: bool = False) -> None:
        super().__init__(message)
        self.code = code  # Kafka's error code, or 0 if the broker gave none
        self.is_refusal = is_refusal  # trying again will not help: credentials, rights, settings

    @property
    def is_fenced(self) -> bool:
        return self.code in (errors.InvalidProducerEpoch.errno, _PRODUCER_FENCED)

    @property
    def is_topic_forbidden(self) -> bool:
        return bool(self.code == errors.TopicAuthorizationFailedError.errno)

    @property
    def is_routine(self) -> bool:
        """A new cluster answers so while it makes its internal topics."""
        return self.code in (
            errors.CoordinatorNotAvailableError.errno,
            errors.CoordinatorLoadInProgressError.errno,
        )


def failure_for(code: int, subject: object) -> KafkaFailure:
    """The failure that a broker's error code stands for."""
    kind = errors.for_code(code)
    name = _NAMES_THAT_AIOKAFKA_LACKS.get(code, f"error {code}")
    if kind.errno == code:
        name = kind.message
    message = f"{subject}: {name}" + (f" ({_ADVICE[name]})" if name in _ADVICE else "")
    return KafkaFailure(message, code=code, is_refusal=issubclass(kind, _REFUSALS))


def check(code: int, subject: object) -> None:
    """Raise `KafkaFailure` unless the broker's error code is 0."""
    if code:
        raise failure_for(code, subject)


def network_failure(address: tuple[str, int], error: Exception) -> KafkaFailure:
    """The failure that one of `NETWORK_ERRORS` stands for."""
    cause = "no answer" if isinstance(error, TimeoutError) else str(error)
    if isinstance(error, ConnectionRefusedError):
        cause = "connection refused"
    elif isinstance(error, errors.KafkaConnectionError | ConnectionResetError):
        cause = "it closed the connection (if it always does, check the TLS and SASL options)"
    elif isinstance(error, errors.IllegalSaslStateError):
        cause = "it takes no SASL login on this port"
    elif isinstance(error, NotImplementedError | errors.IncompatibleBrokerVersion):
        cause = f"it is not Kafka 2.8 or later: {error}"
    message = f"{address[0]}:{address[1]}: {cause}"
    return KafkaFailure(message, is_refusal=isinstance(error, _REFUSALS))
