"""Plan files. The fuzzer could never guess a checksum, so the target adds the right one."""

import hashlib
from pathlib import Path

from stream_matcher.errors import InputError
from stream_matcher.matching.loop.graph import build_graph
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.times.windows import window


def seeds():
    for path in sorted((Path(__file__).parents[2] / "formats").glob("*/*.plan")):
        version, _, content = path.read_bytes().split(b"\n", 2)
        yield version + b"\n" + content


def run(data):
    version, _, content = data.partition(b"\n")
    label = b'{"market":"m","sha256":"%s"}' % hashlib.sha256(content).hexdigest().encode()
    _decode(data)
    plan = _decode(b"\n".join([version, label, content]))
    if plan is None:
        return False
    market, settings = plan.market, plan.market.settings
    assert len(market.capacity[build_graph(market).advertiser]) == len(market.weight)
    assert market.type_start[-1] == len(market.weight) and market.horizon > 0
    if settings.period_ms is not None:
        window(0, settings.period_ms, settings.timezone)
    assert decode_plan(encode_plan(plan)).market.types == market.types
    return True


def _decode(data):
    try:
        return decode_plan(data)
    except InputError:
        return None
