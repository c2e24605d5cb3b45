"""Tokens from a file that another process replaces, such as a Kubernetes projected volume."""

from pathlib import Path

from stream_matcher.limits import MAX_TOKEN_BYTES
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.login.tokens import Token, read_token


class TokenFile:
    longest_reuse_s = 0.1  # so in effect each login reads the file

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path

    def fetch(self) -> Token:
        """No failure is a refusal, since the file may be in the middle of being replaced."""
        try:
            with self._path.open(encoding="utf-8-sig", errors="replace") as file:
                text = file.read(2 * MAX_TOKEN_BYTES)
            return read_token(text.strip().removeprefix("Bearer "))
        except OSError as error:
            raise KafkaFailure(f"cannot read the token in {self.name}: {error.strerror}") from None
        except ValueError as error:
            raise KafkaFailure(f"{self.name} holds no token: {error}") from None
