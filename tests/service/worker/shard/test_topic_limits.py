"""A shard writes to topics that take less than Kafka's default, or nothing at all."""

import base64
import json

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from stream_matcher import plan
from stream_matcher.market.model import build_market
from stream_matcher.service.worker.shard.intake.dead_letters import DeadLetter, encode_dead_letter
from tests.service.harness import Site, eventually


def wide_plan(advertisers):
    """Its file and its state each need several records."""
    names = [f"advertiser{number}" for number in range(advertisers)]
    market = build_market("wide", names, ["t"], range(advertisers), [0] * advertisers)
    return plan(market, policy="greedy")


def set_limit(site, topic, max_bytes):
    entry = ConfigEntry(
        "max.message.bytes", str(max_bytes), incremental_operation=AlterConfigOpType.SET
    )
    resource = ConfigResource("topic", site.prefix + topic, incremental_configs=[entry])
    site.admin.incremental_alter_configs([resource])[resource].result(30)


@pytest.mark.parametrize("byte", [b"x", b"\x00", b"\xff", "€".encode()])
@pytest.mark.parametrize("max_bytes", [400, 5000, 200_000])
def test_a_dead_letter_keeps_as_much_as_fits(byte, max_bytes):
    value = byte * 300_000
    preview = value[:4096].decode(errors="backslashreplace")
    letter = DeadLetter("bad", "impressions", 1, 2, 3, "k" * 1000, preview, value, False)
    encoded = encode_dead_letter(letter, max_bytes)
    assert 0.9 * max_bytes < len(encoded) <= max_bytes
    cut = json.loads(encoded)
    assert (cut["cause"], cut["offset"], cut["truncated"]) == ("bad", 2, True)
    assert value.startswith(base64.b64decode(cut["value_base64"]))


def test_everything_fits_small_topics_and_a_stall_is_reported_until_it_ends(broker, tmp_path):
    with Site(broker, tmp_path, partitions=1) as site:
        site.create_topic("dead-letters", 1, {"max.message.bytes": "200000"})
        site.create_topic("guidance", 1, {"max.message.bytes": "5000", "cleanup.policy": "compact"})
        for topic in "matches", "stream-matcher-changelog":
            site.create_topic(topic, 1, {"max.message.bytes": "5000", "retention.ms": "-1"})
        site.publish(wide_plan(advertisers=2000))
        worker = site.start_worker("--market", "wide", "--stuck-after", 3, "--compression", "zstd")
        site.send([b"x" * 300_000, *[{"type": "t"}] * 1500])
        assert len(site.decisions(1500, status="matched")) == 1500
        (letter,) = site.tail("dead-letters").wait_for(1)
        assert (letter["offset"], letter["truncated"]) == (0, True)
        assert worker.metric("recoveries_total") == 1

        set_limit(site, "matches", 100)  # no decision fits
        eventually(
            lambda: site.send([{"type": "t"}]) or worker.get("/healthz")[0] == 503, "a failed probe"
        )
        assert "shard 0 has made no progress" in worker.get("/healthz")[1]
        assert "matches[0]: MESSAGE_SIZE_TOO_LARGE" in worker.get("/healthz")[1]
        assert worker.metric("stalled_seconds", stage="matcher") > 3
        assert worker.get("/livez")[0] == 200

        set_limit(site, "matches", 5000)
        site.send([{"type": "t"}] * 600 + [{"type": "t", "id": "last"}])
        site.decisions(1, id="last")
        assert len(site.decisions(2000, status="matched")) == 2000  # so the changelog was whole
        eventually(lambda: worker.get("/healthz")[0] == 200, "a passed probe")
