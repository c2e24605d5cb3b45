"""Which faults a run has, and the order that a seed gives them."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from tests.faults.proxy import ANSWERS, BOTH_WAYS, REQUESTS, WAYS
from tests.faults.saboteur import Saboteur
from tests.faults.traps import (
    ADJUST_COMMAND_STEPS,
    ADJUSTMENT_STEPS,
    COMMIT_STEPS,
    PLANNER_STEPS,
    ROUTER_STEPS,
    SNAPSHOT_STEPS,
)


@dataclass(frozen=True)
class Fault:
    action: Callable  # a method of `Saboteur`
    details: dict = field(default_factory=dict)  # its arguments
    seed: int = 0  # for its timing and its victim

    def __str__(self):
        return (
            f"{self.action.__name__.replace('_', ' ')} {', '.join(self.details.values())}".strip()
        )


def fault(action, **details):
    return Fault(action, details)


_COMMON = (
    fault(Saboteur.kill_worker),
    fault(Saboteur.add_worker),
    fault(Saboteur.stop_worker),
)
_ONCE_A_ROUND = (
    fault(Saboteur.kill_all_workers_and_disks),
    fault(Saboteur.kill_in_recovery),
    fault(Saboteur.kill_in_plan_switch),
    fault(Saboteur.end_period_in_rebalance),
    fault(Saboteur.publish_plans),
    fault(Saboteur.edit_sheet),
    fault(Saboteur.repeat_adjustments),
    *(fault(Saboteur.kill_in_adjustment, step=step) for step in ADJUSTMENT_STEPS),
    *(fault(Saboteur.kill_adjust_command_at, step=step) for step in ADJUST_COMMAND_STEPS),
    fault(Saboteur.kill_all_brokers),
    fault(Saboteur.freeze_at, step="decided"),
    fault(Saboteur.cut_at, step="written", way=REQUESTS),
    fault(Saboteur.cut_at, step="written", way=ANSWERS),
)
SHORT_RUN = (
    *_COMMON,
    *_ONCE_A_ROUND,
    *(fault(Saboteur.kill_at, step=s) for s in (*COMMIT_STEPS, "snapshot-committed", "routed")),
    *(fault(Saboteur.kill_planner_at, step=step) for step in ("half-written", "committed")),
)
ON_A_CLUSTER = (
    *_COMMON * 3,
    *_ONCE_A_ROUND,
    *(fault(Saboteur.kill_at, step=s) for s in (*COMMIT_STEPS, *SNAPSHOT_STEPS, *ROUTER_STEPS)),
    fault(Saboteur.freeze_worker),
    fault(Saboteur.freeze_in_adjustment),
    *(fault(Saboteur.freeze_at, step=step) for step in ("enlisted", "written", "packed")),
    *(fault(Saboteur.cut, way=way) for way in WAYS),
    fault(Saboteur.cut_at, step="packed", way=REQUESTS),
    *(fault(Saboteur.cut_from_one_broker, way=way) for way in (ANSWERS, BOTH_WAYS)),
    fault(Saboteur.cut_all_workers, way=BOTH_WAYS),
    *(fault(Saboteur.kill_planner_at, step=step) for step in PLANNER_STEPS),
    fault(Saboteur.restart_broker),
    *[fault(Saboteur.kill_leader)] * 2,
)


def schedule(seed, count, deck):
    """Deals the deck in shuffled rounds, so that each fault has its turn."""
    rng, dealt = random.Random(seed), []
    while len(dealt) < count:
        dealt += rng.sample(deck, len(deck))
    return [replace(each, seed=rng.getrandbits(32)) for each in dealt[:count]]
