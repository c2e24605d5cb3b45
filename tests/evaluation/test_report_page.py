from html.parser import HTMLParser

import pytest

from stream_matcher import plan
from stream_matcher.evaluation import report
from stream_matcher.evaluation.replay import replay
from stream_matcher.evaluation.report import render_replay, render_simulation
from stream_matcher.evaluation.simulate import simulate
from stream_matcher.market.model import build_market
from tests.evaluation.logs import log_of

SCRIPT = '"><script>alert(1)</script>'


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.attributes, self.rows = set(), {}, [[]]
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        for name, value in attrs:
            self.attributes.setdefault(name, []).append(value)
        if tag in ("tr", "section"):
            self.rows.append([])

    def handle_data(self, data):
        self.rows[-1].append(data)

    def row(self, name):
        return next(row[1:] for row in self.rows[2:] if row[:1] == [name])


def report_of(market, *columns, **named):
    result = replay(plan(market, "greedy"), [log_of(*columns, **named)], compare=True)
    return render_replay(result, SCRIPT)


MARKET = build_market(
    *(SCRIPT, [SCRIPT, "=SUM(A1)", "off"], ["s", "t"], [0, 1, 2], [0, 1, 1]),
    weight=[3, 2, 1],
    limits=[4, 1, 0],
)


def test_a_replays_page_has_its_figures():
    page = Page(report_of(MARKET, ["s", "t", "t", "s", "s"], periods=[0, 0, 0, 1, 1]))
    assert page.row("greedy")[:3] == ["1.0000", "11.00", "2.0"]
    assert page.row("sm")
    assert page.row("1")[:3] == ["2", "6.00", "1.000"]
    assert page.row(SCRIPT)[:3] == ["3", "9.00", "8 matches"]
    assert page.row("=SUM(A1)")[:3] == ["1", "2.00", "2 matches"]
    assert page.row("off")[:3] == ["0", "0.00", "paused"]


def test_a_simulations_page_has_its_figures():
    simulation = simulate(MARKET, ["greedy", "sm"], trials=20, checkpoints=4)
    page = Page(render_simulation(simulation))
    for result in simulation.results:
        assert page.row(result.policy)[0].startswith(f"{result.ratio:.4f}")
    assert page.row(SCRIPT)[2] == "4 matches"


def test_ids_stay_text_and_nothing_is_loaded():
    page = Page(report_of(MARKET, ["s"]))
    assert page.tags.isdisjoint({"script", "link", "img", "iframe"})
    assert page.attributes.keys().isdisjoint({"src", "href"})


@pytest.mark.parametrize("span_ms", [0, 3000, 10**7, 10**9, 10**11, 10**14])
@pytest.mark.parametrize("kind", ["s", "unknown"])
def test_any_log_gives_lines_within_the_chart(span_ms, kind):
    page = Page(report_of(MARKET, [kind] * 3, times_ms=[0, span_ms // 2, span_ms]))
    points = [pair.split(",") for line in page.attributes["points"] for pair in line.split()]
    assert points
    assert all(0 <= float(x) <= 520 and 0 <= float(y) <= 300 for x, y in points)


@pytest.mark.slow
def test_the_page_stops_growing(monkeypatch):
    monkeypatch.setattr(report, "MAX_ADVERTISERS", 200)

    def size(advertisers, periods):
        names = [f"a{n:05}" for n in range(advertisers)]
        market = build_market("m", names, ["t"], range(advertisers), [0] * advertisers)
        return len(report_of(market, ["t"] * periods, periods=range(periods)))

    assert size(400, 1000) < 1.02 * size(200, 500)
