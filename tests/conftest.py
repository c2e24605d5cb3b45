import os
import sys
from pathlib import Path

import pytest

from stream_matcher.local import Broker

# Many images of Python forbid bytecode, and uv installs none. Each of the hundreds of processes
# that the tests start would then compile NumPy, SciPy, Numba and Faust from source, for seconds.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

_KAFKA_FIXTURES = {"broker", "managed", "secured", "stack", "strict"}


def pytest_collection_modifyitems(items):
    for item in items:
        if _KAFKA_FIXTURES & set(item.fixturenames):
            item.add_marker("kafka")
        if "data_folder" in item.fixturenames:
            item.add_marker("slow")
    # The long files go first, so that short ones keep every process busy to the end.
    with_kafka = {item.path for item in items if item.get_closest_marker("kafka")}
    with_slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path not in with_kafka, item.path not in with_slow))


@pytest.fixture(scope="session")
def broker():
    """HOST:PORT of a real Kafka. Tests share it, so each takes a topic prefix of its own."""
    if address := os.environ.get("TEST_BROKER"):  # one that a developer keeps running
        yield address
        return
    with Broker() as running:
        yield running.address


@pytest.fixture(scope="module")  # an idle broker soon takes more CPU than a new one
def managed(tmp_path_factory):
    """A real Kafka with logins, ACLs and a policy for new topics."""
    from tests.service.managed.cluster import managed_kafka  # few runs need its imports

    with managed_kafka(tmp_path_factory.mktemp("plugins")) as running:
        yield running


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real markets."""
    folder = os.environ.get("STREAM_MATCHER_DATA")
    if not folder:
        pytest.skip("STREAM_MATCHER_DATA is not set")
    assert Path(folder).is_dir(), f"STREAM_MATCHER_DATA={folder} is not a folder"
    return Path(folder).resolve()
