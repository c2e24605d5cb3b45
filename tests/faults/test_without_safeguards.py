"""The suite has teeth: take a safeguard out of the workers, and one fault fails the audit."""

import pytest

from tests.faults.auditor import audit
from tests.faults.markets import MARKETS
from tests.faults.saboteur import Saboteur
from tests.faults.schedule import fault
from tests.faults.stage import Stage

# Two owners would both settle an offer, and the worker that read that back would stop.
WITHOUT_OFFERS = [market for market in MARKETS if market.outcomes != "feedback"]
ATTEMPTS = 4


@pytest.mark.parametrize(
    ("without", "blow"),
    [
        ("transactions", fault(Saboteur.kill_at, step="half-written")),
        ("fencing", fault(Saboteur.freeze_at, step="decided")),
    ],
    ids=str,
)
def test_decisions_are_doubled(broker, tmp_path, without, blow):
    # A worker that wakes up may learn that it was replaced before it commits, and then does no
    # harm. So the fault gets a few chances to show it.
    for attempt in range(ATTEMPTS):
        (folder := tmp_path / str(attempt)).mkdir()
        violations = violations_after(blow, without, broker, folder)
        if has_doubles(violations):
            break
    assert has_doubles(violations)
    assert violations["positions_without_gaps"]


def violations_after(blow, without, broker, folder):
    # With one shard, the frozen worker has no open transaction for the next owner to wait out.
    with Stage(
        broker,
        folder,
        seed=1,
        impressions_per_s=6000,
        partitions=1,
        without=without,
        markets=WITHOUT_OFFERS,
    ) as stage:
        Saboteur(stage, nodes=[]).inflict(blow)
        stage.drain()
    return audit(stage.evidence()).violations


def has_doubles(violations):
    texts = violations.get("one_decision_each", ())
    return any(text.endswith("should have 1, and has 2") for text in texts)
