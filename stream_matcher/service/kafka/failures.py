"""How a request to Kafka fails, and whether trying again can help."""

import ssl

from aiokafka import errors

NETWORK_ERRORS = (OSError, errors.KafkaError, NotImplementedError)

_PRODUCER_FENCED = 90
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
    def is_routine(self) -> bool:
        """A new cluster answers so while it makes its internal topics."""
        return bool(self.code == errors.CoordinatorNotAvailableError.errno)


def failure_for(code: int, subject: object) -> KafkaFailure:
    """The failure that a broker's error code stands for."""
    kind = errors.for_code(code)
    name = kind.message if kind.errno == code else f"error {code}"
    return KafkaFailure(f"{subject}: {name}", code=code, is_refusal=issubclass(kind, _REFUSALS))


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
    message = f"{address[0]}:{address[1]}: {cause}"
    return KafkaFailure(message, is_refusal=isinstance(error, _REFUSALS))
