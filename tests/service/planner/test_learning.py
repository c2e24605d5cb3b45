"""`plan --broker --learn`, on a real worker's decisions."""

import asyncio
import json
from functools import partial

import numpy as np
import pytest

from stream_matcher import Market, plan
from stream_matcher.service.client.live import read_live_market
from stream_matcher.service.kafka.reader import Reader
from stream_matcher.service.opening import with_cluster
from stream_matcher.service.planner import sampling
from stream_matcher.service.planner.learning import learn
from tests.service.harness import run_command
from tests.service.planner.markets import (
    ROWS,
    day_of,
    decide,
    new_market,
    wait_for_plan,
    write_sheet,
)


def plan_and_learn(site, folder, *options):
    done = site.run("plan", folder, "--learn", "--json", *options)
    assert done.returncode == 0, done.stderr
    plan_hash = json.loads(done.stdout)["plan"]
    return wait_for_plan(site, folder.name, lambda live: live.hash == plan_hash)


def learned(site, folder):
    live = read_live_market(site.connection, folder.name)
    return learn(site.connection, Market.read(folder), live.allocator)


def started(site, parent, **settings):
    folder = new_market(parent, **settings)
    site.publish(plan(Market.read(folder), "greedy"))
    wait_for_plan(site, folder.name)
    return folder


def test_a_sheet_alone_starts_a_market_whose_forecast_follows_its_traffic(site, tmp_path):
    folder = new_market(tmp_path)
    name = folder.name
    assert plan_and_learn(site, folder).policy == "greedy"

    morning = decide(site, name, day_of(name, 0, 100, hours=6))
    assert {decision["advertiser"] for decision in morning} == {"acme", "cafe"}
    assert learned(site, folder).horizon == pytest.approx(400, rel=0.02)

    decide(site, name, [each for day in range(6) for each in day_of(name, day, 400)][100:])
    steady = learned(site, folder)
    assert (steady.rate.tolist(), len(steady.profile)) == ([100, 300], 24)

    decide(site, name, day_of(name, 6, 800) + day_of(name, 7, 800))  # which nothing closes
    doubled = plan_and_learn(site, folder, "--policy", "price")
    assert doubled.market.horizon == pytest.approx(800, rel=0.05)

    decide(site, name, day_of(name, 8, 200, hours=6))
    assert plan_and_learn(site, folder, "--policy", "price").hash == doubled.hash

    site.delete_records("matches")
    write_sheet(folder, [*ROWS, "dune,US,3,1"])
    kept = learned(site, folder)
    assert kept.has_forecast
    assert kept.rate.tolist() == doubled.market.rate.tolist()
    assert kept.profile.tolist() == doubled.market.profile.tolist()
    decide(site, name, day_of(name, 40, 3, hours=1))
    assert learned(site, folder).horizon == doubled.market.horizon


def test_numbered_periods_are_learned_too(site, tmp_path):
    folder = started(site, tmp_path, period="")
    sizes = {20260130: 200, 20260131: 200, 20260201: 200, 20260202: 30}
    impression = {"market": folder.name, "country": "US"}
    traffic = [impression | {"period": n} for n, size in sizes.items() for _ in range(size)]
    decide(site, folder.name, traffic)
    assert learned(site, folder).horizon == 200


def test_a_bounded_sample_gives_the_volume_and_the_shape(site, tmp_path, monkeypatch):
    folder, neighbour = started(site, tmp_path), started(site, tmp_path)
    for day in range(12):
        busy_morning = day_of(folder.name, day, 2000) + day_of(folder.name, day, 2000, hours=12)
        site.send(sorted(busy_morning, key=lambda impression: impression["time"]))
        site.send(day_of(neighbour.name, day, 500 * (day % 4 + 1)))
    site.decisions(48_000, market=folder.name)
    for name, value in {
        "MAX_LEARNED_RECORDS": 4096,
        "MAX_LEARNED_PERIODS": 4,
        "_BLOCK_OFFSETS": 16,
    }.items():
        monkeypatch.setattr(sampling, name, value)
    polls, poll = [], Reader.poll
    monkeypatch.setattr(Reader, "poll", lambda reader: polls.append(1) or poll(reader))

    settings = Market.read(folder).settings
    sample = partial(sampling.sample_traffic, market=folder.name, settings=settings)
    periods = asyncio.run(with_cluster(site.connection, sample))

    assert sum(map(len, periods)) <= 4096
    assert len(polls) <= 4096 // 16 + 2 * 128
    assert [period.counts.sum() for period in periods] == pytest.approx([4000] * 5, rel=0.04)
    market = learned(site, folder)
    assert market.rate == pytest.approx([1000, 3000], rel=0.08)
    shape = np.repeat([1.5, 0.5], 12) / 24
    assert market.profile.cumsum() == pytest.approx(shape.cumsum(), abs=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--learn"], "give --broker"),
        (["--every", "1h"], "give --broker"),
        (["--broker", "BROKER", "--every", "often"], "not a length of time"),
        (["--broker", "BROKER", "--every", "1h", "--dry-run"], "--every takes none of"),
        (["--broker", "BROKER", "--every", "1h", "--policy", "best"], "no policy 'best'"),
    ],
)
def test_options_that_do_not_fit_are_refused(broker, tmp_path, options, cause):
    options = [broker if word == "BROKER" else word for word in options]
    done = run_command("plan", new_market(tmp_path), *options)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
