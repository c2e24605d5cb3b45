"""A cut must really cut, and a client must have no way round it."""

import time
from contextlib import closing

import pytest
from confluent_kafka import Producer

from tests.faults.evidence import read_topic
from tests.faults.proxy import ANSWERS, WAYS, Proxy
from tests.service.harness import PATIENCE_S, Site, eventually


@pytest.mark.parametrize("way", WAYS)
def test_a_cut_holds_back_its_own_way_until_it_heals(broker, tmp_path, way):
    with Site(broker, tmp_path) as site, closing(Proxy(broker)) as proxy:
        site.create_topic("cut", 1)
        topic, producer = site.prefix + "cut", Producer({"bootstrap.servers": proxy.address})

        def stored():
            return [message.value() for message in read_topic(broker, topic)]

        producer.produce(topic, b"before")
        assert producer.flush(PATIENCE_S) == 0
        with proxy.cut(way):
            producer.produce(topic, b"during")
            time.sleep(0.5)
            arrived = [b"before", b"during"] if way == ANSWERS else [b"before"]
            eventually(lambda: stored() == arrived, f"storing only {arrived}")
            assert producer.flush(0) == 1
        assert producer.flush(PATIENCE_S) == 0
        assert stored() == [b"before", b"during"]
