import pytest

from stream_matcher.local import Broker, free_port
from tests.service.harness import Site
from tests.service.kafka.strict_broker import FORMAT_ARGUMENTS, PROPERTIES, StrictBroker


@pytest.fixture(scope="module")
def strict():
    port = free_port()
    with Broker(
        listeners={"SASL_PLAINTEXT": port}, properties=PROPERTIES, format_arguments=FORMAT_ARGUMENTS
    ) as running:
        yield StrictBroker(plaintext=running.address, secured=f"127.0.0.1:{port}")


@pytest.fixture
def strict_site(strict, tmp_path):
    with Site(strict.plaintext, tmp_path, partitions=1) as site:
        yield site


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path, partitions=1) as site:
        yield site
