from functools import partial

import pytest

from tests.service import in_process
from tests.service.formats.codecs.ad_server import FIELDS, AdServer
from tests.service.formats.codecs.registry_server import RegistryServer


@pytest.fixture
def registry():
    with RegistryServer() as running:
        yield running


@pytest.fixture
def ads(registry):
    return AdServer(registry.url)


@pytest.fixture
def decide(registry):
    """Decides records as a worker does that is set up for the ad server's topic."""
    return partial(in_process.decide, schema_registry=registry.url, fields=FIELDS)
