import os

import pytest

from tests.service.managed.cluster import TRUSTED
from tests.service.managed.token_server import SECRET, TokenServer


@pytest.fixture
def token_server(monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_SASL_PASSWORD", SECRET)
    with TokenServer() as running:
        yield running


@pytest.fixture
def aws_credentials(monkeypatch, tmp_path):
    """Made-up ones, with every other source of credentials shut off. Gives the key's id."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG":
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", TRUSTED)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s3cret")
    return TRUSTED
