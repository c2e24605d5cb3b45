"""A short run of the fault suite, on one broker, under `faust worker` with the example's sink."""

import pytest

from stream_matcher.local import Broker
from tests.faults.auditor import audit
from tests.faults.saboteur import Saboteur
from tests.faults.schedule import ON_A_CLUSTER, SHORT_RUN, schedule
from tests.faults.stage import FAUST_WORKER, Stage

SEED = 1


@pytest.mark.kafka
def test_the_promises_hold_through_every_kind_of_fault(tmp_path):
    with Broker() as broker:
        with Stage(
            broker.address, tmp_path, seed=SEED, impressions_per_s=1800, commands=[FAUST_WORKER]
        ) as stage:
            saboteur = Saboteur(stage, nodes=[broker])
            for fault in schedule(SEED, len(SHORT_RUN), SHORT_RUN):
                print(fault, end=": ")
                print(f"{saboteur.inflict(fault):.1f} s")
            stage.drain()
        report = audit(stage.evidence())
    assert report.violations == {}
    assert report.counts["decisions"] >= stage.load.sent
    assert report.counts["decisions seen by sinks"] > stage.load.sent / 2
    assert all(report.counts.values()), report.counts


def test_a_seed_repeats_its_schedule():
    dealt = schedule(1, 200, ON_A_CLUSTER)
    assert dealt == schedule(1, 200, ON_A_CLUSTER) != schedule(2, 200, ON_A_CLUSTER)
    assert set(map(str, dealt)) == set(map(str, ON_A_CLUSTER))
