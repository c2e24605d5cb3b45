"""Imported by the process that workers are forked from, to do once what each would at its start."""

import numpy as np

import stream_matcher.service.worker  # noqa: F401
from stream_matcher.matching.engine import Engine
from stream_matcher.matching.plan_file import decode_plan, encode_plan
from stream_matcher.service.shard.merging import merge_order
from tests.faults.markets import MARKETS

merge_order(*np.zeros((4, 1), dtype=np.int64))
for market in MARKETS:
    for edition in range(len(market.policies)):
        Engine(decode_plan(encode_plan(market.plan(10, edition)))).decide([])
