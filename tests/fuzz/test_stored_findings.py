"""What the fuzzer found in plans and stored state, each as the smallest input of its kind."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

from stream_matcher import InputError, Plan
from stream_matcher.errors import ServiceError
from stream_matcher.market.limits import Limits
from stream_matcher.market.model import Settings
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.matching.state.ledger import Cells
from stream_matcher.matching.state.offers import Offers, Settled
from stream_matcher.service.formats import wire
from stream_matcher.service.worker.shard.storage.changelog import (
    Checkpoint,
    Opened,
    SavedShard,
)
from tests.support import ROOT

PLAN = Plan.read(ROOT / "tests/formats/v1/greedy.plan")
PUBLICATION = wire.Publication("m", "id", "hash", 1, 1, 0, 0, 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"edge_advertiser": PLAN.market.edge_advertiser + 1}, "edge_advertiser is out of range"),
        ({"edge_type": PLAN.market.edge_type[::-1]}, "out of order"),
        ({"rate": PLAN.market.rate * np.nan}, "rate is out of range"),
        ({"limits": Limits.of(2, capacity=1)}, "capacity has the wrong type or length"),
        ({"settings": Settings(period_ms=0)}, "period is out of range"),
        ({"settings": Settings(timezone="Europe")}, "no time zone 'Europe'"),
    ],
)
def test_a_plan_with_a_right_checksum_and_an_impossible_market_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        decode_plan(encode_plan(replace(PLAN, market=replace(PLAN.market, **change))))


@pytest.mark.parametrize("array", [b'"(,i4",[6]', b'"<i4",[-6]', b'"<i4",[9223372036854775807,4]'])
def test_a_plan_with_an_impossible_array_is_refused(array):
    version, _, content = encode_plan(PLAN).split(b"\n", 2)
    content = content.replace(b'"<i4",[6]', array, 1)
    label = b'{"market":"m","sha256":"%s"}' % hashlib.sha256(content).hexdigest().encode()
    with pytest.raises(InputError, match="corrupt"):
        decode_plan(b"\n".join([version, label, content]))


@pytest.mark.parametrize(
    "change",
    [
        Cells("m", np.int32(17).tobytes(), bytes(8)),
        Cells("m", np.int32(-1).tobytes(), bytes(8)),
        Offers("m", [Settled(7)]),
        Opened("m", PUBLICATION, 0, 2**40),
    ],
)
def test_an_impossible_change_is_refused(change):
    with pytest.raises(ServiceError, match="changelog is corrupt"):
        SavedShard(Checkpoint(1)).apply(wire.encode([Opened("m", PUBLICATION, 0, 17), change]))


def test_a_pack_with_uneven_columns_is_refused():
    source = wire.Source("impressions", "id", 0, is_outcomes=False)
    pack = wire.Pack(source, 0, bytes(23), ["m"], [None], [b"{}"], {})
    with pytest.raises(ValueError, match="differ in length"):
        wire.decode_routed(wire.encode(pack))
