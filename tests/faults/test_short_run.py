"""A short run of the fault suite, on one broker. `make soak` is the long one."""

from stream_matcher.local import Broker
from tests.faults.auditor import audit, count
from tests.faults.evidence import collect
from tests.faults.faults import ON_A_CLUSTER, SHORT_RUN, Saboteur, schedule
from tests.faults.stage import Stage

SEED = 1


def test_the_promises_hold_through_every_kind_of_fault(tmp_path):
    with Broker() as broker:
        with Stage(broker.address, tmp_path, SEED, impressions_per_s=1800) as stage:
            saboteur = Saboteur(stage, [broker])
            for fault in schedule(SEED, len(SHORT_RUN), SHORT_RUN):
                print(fault)
                saboteur.inflict(fault)
            stage.drain()
        evidence = collect(broker.address, stage.site.prefix)
    assert audit(evidence) == {}
    counts = count(evidence)
    assert counts["decisions"] >= stage.load.sent
    assert all(counts.values()), counts


def test_a_seed_repeats_its_schedule():
    dealt = schedule(1, 200, ON_A_CLUSTER)
    assert dealt == schedule(1, 200, ON_A_CLUSTER) != schedule(2, 200, ON_A_CLUSTER)
    assert set(map(str, dealt)) == set(map(str, ON_A_CLUSTER))
