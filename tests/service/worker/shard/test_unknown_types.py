from stream_matcher.market.impressions import Impressions
from stream_matcher.matching.allocator import Allocator
from stream_matcher.service.worker.shard.unknown_types import UnknownTypeWatch
from tests.service.in_process import decide
from tests.small_markets import tiny_plan

PLAN = tiny_plan({"a": 1})


def test_the_type_of_an_envelope_is_logged_with_the_option_that_mends_it(caplog):
    envelope = {"specversion": "1.0", "type": "fm.play", "data": {"type": "t"}}
    writes = decide([envelope] * 3, PLAN, market="tiny")
    assert {decision.reason for decision in writes.live} == {"unknown_type"}
    (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert all(part in warning for part in ("'tiny'", "'fm.play'", "'t'", "--field type="))


def test_it_warns_now_and_then_while_most_recent_types_are_unknown(caplog):
    watch = UnknownTypeWatch()

    def minutes_with_a_warning(minutes, unknown_count):
        types = ["odd"] * unknown_count + ["t"] * (1000 - unknown_count)
        decisions = Allocator(PLAN).decide(Impressions.of(types, ids=types))
        for minute in minutes:
            caplog.clear()
            watch.note(PLAN.market, decisions, now_ms=minute * 60_000)
            if caplog.records:
                yield minute

    assert list(minutes_with_a_warning(range(100), unknown_count=400)) == []
    assert list(minutes_with_a_warning(range(100, 112), unknown_count=900)) == [100, 105, 110]
