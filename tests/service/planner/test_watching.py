"""Files that are saved in steps, under a clock that the test moves."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from stream_matcher import Market, estimate, plan
from stream_matcher.matching.plan.file import decode_plan, encode_plan
from stream_matcher.service.planner import watching
from stream_matcher.service.planner.watching import (
    SETTLE_S,
    SHORTENED_SETTLE_S,
    SheetWatch,
    digest_terms,
)
from tests.service.planner.markets import ROWS, new_market, write_sheet
from tests.support import ROOT


@pytest.fixture
def folder(tmp_path):
    return new_market(tmp_path)


@pytest.fixture
def after(folder, monkeypatch):
    """The watch, once so many more seconds have passed."""
    clock = SimpleNamespace(now_s=0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(watching, "time", clock)
    watch = SheetWatch(folder, lambda: Market.read(folder))

    def wait(seconds):
        watch.poll()
        clock.now_s += seconds
        watch.poll()
        return watch

    assert wait(SETTLE_S).sheet
    return wait


def test_a_sheet_is_read_once_it_has_stopped_changing(folder, after):
    for count in range(1, 4):
        write_sheet(folder, [*ROWS, *(f"new{n},US,1,1" for n in range(count))])
        assert after(SETTLE_S - 0.5).sheet is None
    assert len(after(1).sheet.market.advertisers) == 6


@pytest.mark.parametrize("name", ["campaigns.csv", "market.toml"])
def test_no_cut_of_a_file_is_taken_at_once_and_none_within_a_line_ever(folder, after, name):
    whole = (folder / name).read_bytes()
    for size in range(len(whole)):
        (folder / name).write_bytes(whole[:size])
        watch = after(SETTLE_S if whole[:size].endswith(b"\n") else 10 * SHORTENED_SETTLE_S)
        assert watch.sheet is None
        assert "half saved" in watch.problem
    (folder / name).write_bytes(whole)
    assert after(SETTLE_S).problem is None


def test_rows_may_be_deleted_and_only_the_last_one_takes_longer(folder, after):
    write_sheet(folder, ROWS[1:])
    assert after(SETTLE_S).sheet.market.advertisers == ("bolt", "cafe")
    write_sheet(folder, ROWS[1:2])
    assert after(SETTLE_S).sheet is None
    assert after(SHORTENED_SETTLE_S).sheet.market.advertisers == ("bolt",)


def test_a_sheet_that_is_gone_is_a_problem_until_it_is_back(folder, after):
    (folder / "campaigns.csv").unlink()
    assert "has no edges.csv or campaigns.csv" in after(SETTLE_S).problem
    write_sheet(folder)
    assert after(SETTLE_S).sheet


@pytest.mark.parametrize("example", ["news", "campaigns"])
def test_the_terms_are_those_of_the_sheet_whatever_the_forecast(example):
    market = Market.read(ROOT / "examples" / example)
    forecast = estimate(market, ROOT / "examples" / f"{example}-log.csv")
    stored = decode_plan(encode_plan(plan(forecast, "greedy")))
    assert digest_terms(stored.market) == digest_terms(market)

    rules = market.targeting
    dearer = {"targeting": replace(rules, weight=rules.weight * 2)} if rules else {}
    edits = [
        dearer or {"weight": market.weight * 2},
        {"limits": replace(market.limits, table=market.limits.table - 1)},
        {"settings": replace(market.settings, timezone="Europe/Oslo")},
    ]
    assert digest_terms(market) not in [digest_terms(replace(market, **edit)) for edit in edits]
