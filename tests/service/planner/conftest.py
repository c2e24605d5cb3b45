import pytest

from tests.service.harness import Site


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    """With one shard, so that every market has neighbours."""
    with Site(broker, tmp_path_factory.mktemp("site"), partitions=1) as running:
        running.start_worker()
        yield running
