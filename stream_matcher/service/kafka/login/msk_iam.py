"""Tokens for Amazon MSK's IAM login, which AWS's own signer makes from the usual credentials."""

import math
import re

from stream_matcher.errors import InputError
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.login.tokens import Token

_REGION = re.compile(r"[a-z]+(-[a-z]+)+-\d+")
_REFUSING_STATUSES = (401, 403)


class MskIam:
    longest_reuse_s = math.inf

    def __init__(self, region: str) -> None:
        """Raises `InputError` if the region is none, or the signer is not installed."""
        if not _REGION.fullmatch(region):
            raise InputError(f"--aws-region {region!r} is not a region, such as eu-west-1")
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise InputError(
                "--aws-region needs AWS's signer: pip install aws-msk-iam-sasl-signer-python"
            ) from None
        self.name = "AWS's signer"
        self._sign = MSKAuthTokenProvider.generate_auth_token
        self._region = region
        self._has_signed = False

    def fetch(self) -> Token:
        try:
            text, expires_ms = self._sign(self._region)
        except Exception as error:  # each way to find credentials has errors of its own
            raise self._failure(error) from None
        self._has_signed = True
        return Token(text, expires_ms / 1000)

    def _failure(self, error: Exception) -> KafkaFailure:
        from botocore import exceptions

        # The signer uses the credentials without looking whether it found any.
        cause = "none were found" if isinstance(error, AttributeError) else str(error)
        if isinstance(error, exceptions.ClientError):
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            is_refusal = status in _REFUSING_STATUSES
        else:
            is_outage = isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
            is_refusal = not (is_outage or self._has_signed)
        return KafkaFailure(f"cannot get AWS credentials: {cause}", is_refusal=is_refusal)
