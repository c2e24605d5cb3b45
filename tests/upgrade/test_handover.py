"""Today's worker goes on from where a worker of the last release was killed."""

import subprocess

import pytest

from stream_matcher import Matcher, Plan
from tests.service.harness import Site, eventually
from tests.support import find_tool
from tests.upgrade import handover
from tests.upgrade.handover import AFTER, BEFORE, SAMPLE
from tests.upgrade.release import COMMIT, NoHistory, Release


def from_the_history(site, folder):
    try:
        release = Release(folder / "release")
    except NoHistory as error:
        pytest.skip(f"the frozen sample stands in: {error}")
    handover.leave_in_mid_period(release, site, folder)
    return folder


def from_the_frozen_sample(site, folder):
    handover.restore(site, SAMPLE)
    return SAMPLE


@pytest.mark.parametrize("leave", [from_the_history, from_the_frozen_sample])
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
    with pytest.raises(NoHistory, match=f"no commit {COMMIT}"):
        Release(tmp_path / "release", repository=tmp_path)
