"""Today's worker goes on from where a worker of an earlier release was killed."""

import subprocess
from datetime import UTC, datetime, timedelta
from functools import partial

import msgspec
import pytest

from stream_matcher import Matcher, Plan
from tests.campaign_sheets import RATES, SETTINGS, SHEET, write_folder
from tests.service.harness import Site, eventually
from tests.support import find_tool
from tests.upgrade import handover
from tests.upgrade.handover import AFTER, BEFORE, SAMPLE
from tests.upgrade.release import FIRST, SECOND, NoHistory, Release


def unpack(commit, folder):
    try:
        return Release(commit, folder / "release", compiles=commit == FIRST)
    except NoHistory as error:
        pytest.skip(f"the frozen samples stand in: {error}")


def from_the_history(commit, site, folder):
    handover.leave_in_mid_period(unpack(commit, folder), site, folder)
    return folder


def from_the_frozen_sample(site, folder):
    handover.restore(site, SAMPLE)
    return SAMPLE


@pytest.mark.parametrize(
    "leave",
    [partial(from_the_history, FIRST), partial(from_the_history, SECOND), from_the_frozen_sample],
    ids=[FIRST, SECOND, "frozen"],
)
def test_the_decisions_on_both_sides_of_an_upgrade_equal_the_replay(broker, tmp_path, leave):
    with Site(broker, tmp_path, partitions=1) as site:
        plans = leave(site, tmp_path)
        news, sales = (handover.replayed(plans / f"{name}.plan") for name in ("news", "sales"))

        worker = site.start_worker()
        eventually(lambda: worker.metric("pending_offers") == 1, "the old offer's recovery")
        handover.send_outcome(site, sales[BEFORE][-1])
        handover.play(site, sales[AFTER] + news[AFTER])

        assert site.decisions(0, market="news") == news
        settlements = iter(site.tail("settlements").wait_for(1))
        live = site.decisions(0, market="sales")
        assert [next(settlements) if d["status"] == "offered" else d for d in live] == sales
        assert not list(settlements)


def test_campaigns_keep_their_spend_and_their_ids_through_an_upgrade(broker, tmp_path):
    start = datetime(2026, 3, 27, 12, tzinfo=UTC)
    events = [
        {
            "id": str(n),
            "country": ["US", "NA", "JP"][n % 3],
            "device": ["mobile", "desktop"][n % 2],
            "time": (start + timedelta(minutes=10 * n)).isoformat(),
        }
        for n in range(600)
    ]
    before, after = events[:250], events[245:]  # so five are sent again
    settings = SETTINGS + 'dedupe = "2h"\n'
    files = {"campaigns_csv": SHEET, "market_toml": settings, "types_csv": RATES}
    market, plan_file = write_folder(tmp_path / "site", **files), tmp_path / "site.plan"

    release = unpack(SECOND, tmp_path)
    with Site(broker, tmp_path, partitions=1) as site:
        release.run("plan", market, "--policy", "sm", "--out", plan_file, *site.options)
        with handover.worker_until_killed(release, site, tmp_path):
            site.send(event | {"market": "site"} for event in before)
            site.decisions(len(before))
        site.start_worker()
        site.send(event | {"market": "site"} for event in after)
        live = site.decisions(len(before + after))

    def replay(events):
        matcher = Matcher(Plan.read(plan_file))
        return msgspec.to_builtins([matcher.decide(**event) for event in events])

    assert live == replay(before + after)
    upgraded = live[len(before) :]
    assert [d["id"] for d in upgraded if d["reason"] == "duplicate"] == [e["id"] for e in after[:5]]
    # Limits bind after the upgrade, so a worker that had forgotten the spend would sell more.
    for advertiser in "air", "shoes":
        sold, afresh = (
            sum(d["advertiser"] == advertiser for d in decisions)
            for decisions in (upgraded, replay(events[len(before) :]))
        )
        assert sold < afresh, advertiser


def test_spend_that_an_upgrade_forgot_would_show():
    path = SAMPLE / "sales.plan"
    decisions, forgetful = handover.replayed(path), Matcher(Plan.read(path))
    for _ in decisions[BEFORE]:  # these take their positions, and spend nothing
        forgetful.decide("unknown", period=0)
    made = [forgetful.decide(d["type"], period=d["period"]) for d in decisions[AFTER]]
    assert [d.advertiser for d in made] != [d["advertiser"] for d in decisions[AFTER]]


@pytest.mark.parametrize("is_a_clone", [False, True])
def test_a_checkout_without_the_history_says_so(tmp_path, is_a_clone):
    if is_a_clone:
        subprocess.run([find_tool("git"), "init", "--quiet", tmp_path], check=True)
    with pytest.raises(NoHistory, match=f"no commit {FIRST}"):
        Release(FIRST, tmp_path / "release", repository=tmp_path)
