"""`adjust` on real Kafka: in line with the impressions, once, and after lost state."""

import json
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from stream_matcher import Market, plan
from stream_matcher.matching.state.adjustments import Spend
from stream_matcher.service.client import adjust as client
from tests.service.harness import Site, eventually

NOW = datetime.now(UTC)
_ids = count()


def flight(market, advertiser="acme"):
    """Today is the eleventh of its twenty days, so 110 of its 200 are due."""
    start, end = ((NOW + timedelta(days)).date().isoformat() for days in (-10, 9))
    row = {"advertiser": advertiser, "type": "t", "total_budget": 200, "start": start, "end": end}
    return plan(Market.from_rows([row], name=market, period="1d"), "greedy")


def matches(site, market, times=150):
    ids = [str(next(_ids)) for _ in range(times)]
    events = [{"market": market, "type": "t", "id": i, "time": NOW.isoformat()} for i in ids]
    site.send(events, partition=0)
    site.decisions(1, market=market, id=ids[-1])
    return sum(each["id"] in ids for each in site.decisions(0, market=market, status="matched"))


def adjust(site, market, table, *options):
    path = site.folder / "spend.csv"
    path.write_text(table)
    return site.run("adjust", path, "--market", market, *options)


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("adjust")
    with Site(broker, folder, partitions=1) as site:
        site.folder = folder
        site.worker = site.start_worker("--session-timeout", 2)
        yield site


def test_it_raises_a_spend_and_lowers_one_only_if_told_to(site):
    site.publish(flight("moved"))
    result = adjust(site, "moved", "advertiser,total_value\nacme,100\nlater,5\n", "--json")
    assert json.loads(result.stdout) == {
        "market": "moved",
        "applied": True,
        "advertisers": [{"advertiser": "acme", "total_matches": 0, "total_value": 100.0}],
    }
    assert "no flight of 'later'" in result.stderr
    assert matches(site, "moved") == 10

    credit = "advertiser,total_value\nacme,106\n"
    assert "pass --lower" in adjust(site, "moved", credit).stderr
    assert matches(site, "moved") == 0
    result = adjust(site, "moved", credit, "--lower")
    assert (result.stderr, "106.00" in result.stdout) == ("", True)
    assert matches(site, "moved") == 4


def test_a_market_with_no_plan_is_an_error(site):
    result = adjust(site, "nowhere", "advertiser,total_matches\nacme,1\n")
    assert (result.returncode, "has no plan" in result.stderr) == (1, True)


def test_it_waits_for_a_worker_and_its_repeat_does_nothing(site, monkeypatch):
    site.publish(flight("once"))
    assert matches(site, "once") == 110
    site.worker.kill()
    monkeypatch.setattr(client, "_WAIT_S", 0)
    assert not client.adjust(site.connection, "once", {"acme": Spend(None, 10**9, True)})
    site.worker = site.start_worker("--session-timeout", 2)
    assert matches(site, "once") == 10

    routed = site.tail("stream-matcher-routed")

    def adjustments():
        routed.read()
        return [m.value() for m in routed.messages if b"\xa6adjust\xa4once" in m.value()]

    (record,) = eventually(adjustments)
    site.worker.kill()
    site.send([record], "stream-matcher-routed")
    site.worker = site.start_worker("--session-timeout", 2)
    assert matches(site, "once") == 0


def test_after_lost_state_a_total_takes_nothing_until_it_is_adjusted(site):
    site.publish(flight("lost"))
    adjust(site, "lost", "advertiser,total_value\nacme,60\n")
    assert matches(site, "lost", times=45) == 45
    assert site.worker.stop() == 0
    site.delete_records("stream-matcher-changelog")
    site.worker = site.start_worker()

    assert "since Kafka lost" in site.run("status", "--market", "lost").stderr
    flight("lost").write(site.folder / "lost.plan")
    result = site.run("plan", site.folder / "lost.plan")
    assert "`stream-matcher adjust`" in result.stderr and "needs adjust" in result.stdout
    assert matches(site, "lost") == 0
    assert "still unknown" in adjust(site, "lost", "advertiser,total_matches\nacme,45\n").stderr
    assert adjust(site, "lost", "advertiser,total_value\nacme,105\n").stderr == ""
    assert matches(site, "lost") == (200 - 105) // 10
