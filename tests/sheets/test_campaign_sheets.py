"""Reading budgets, flights and rules, and what is said of their mistakes."""

import logging

import numpy as np
import pytest

from stream_matcher import InputError, Market, plan
from stream_matcher.evaluation.delivery import limit_rows
from stream_matcher.market import audiences
from stream_matcher.market.money import budget_in_units, cost_in_units
from stream_matcher.sheets.writing import write_market
from tests.campaign_sheets import RATES, SETTINGS, SHEET, sheet_market, write_folder

PLAIN = {"settings": 'period = "1d"', "rates": None}


def limits(market):
    return {row.pop("advertiser"): row for row in limit_rows(market)}


def test_a_sheet_gives_each_campaign_its_limits():
    read = limits(sheet_market())
    assert read["air"] == {
        "capacity": None,
        "budget": None,
        "total_capacity": None,
        "total_budget": 1.1,
        "start": "2026-03-27T00:00:00+01:00",
        "end": "2026-04-01T00:00:00+02:00",
    }
    assert (read["bank"]["budget"], read["bank"]["start"]) == (0.1, None)
    assert (read["shoes"]["total_capacity"], read["shoes"]["start"]) == (
        50,
        "2026-03-28T16:00:00+01:00",
    )


def test_combinations_that_the_same_rules_take_are_one_type():
    market = sheet_market(rates=RATES + "CA/desktop,1\nFR/desktop,5\nCA/mobile,2\n")
    assert dict(zip(market.types, market.rate, strict=True)) == {
        "CA/desktop": 1,
        "CA/mobile": 62,
        "DE/desktop": 35,
        "NA/mobile": 10,
        "US/desktop": 20,
    }
    edges = market.edge_type == market.find_type("NA/mobile")
    assert market.weight[edges].tolist() == [0.02, 0.006, 0.0005]


def test_the_order_of_rows_and_a_round_trip_change_nothing(tmp_path):
    header, *rows = SHEET.splitlines(keepends=True)
    market = sheet_market()
    write_market(market, tmp_path / "site")
    others = sheet_market("".join([header, *reversed(rows)])), Market.read(tmp_path / "site")
    assert {plan(other, "sm").hash for other in others} == {plan(market, "sm").hash}


@pytest.mark.parametrize(
    "sheet",
    [
        'advertiser,type,cpm,budget\na,t,$2.50,"$1,200.50"\n',
        "advertiser;type;cpm;budget\na;t;2,50 €;1.200,50 €\n",
        'advertiser,type,cpm,budget\na,t,"2,50 €","1.200,50 €"\n',
    ],
)
def test_amounts_as_people_write_them(sheet):
    market = sheet_market(sheet, **PLAIN)
    assert (market.weight.tolist(), limits(market)["a"]["budget"]) == ([0.0025], 1200.5)


def test_money_is_exact_and_a_part_of_a_unit_never_helps():
    assert cost_in_units([0.0001 / 1000, 0.1, 0.29, 1 / 3]).tolist() == [
        1,
        10**6,
        29 * 10**5,
        3333334,
    ]
    assert budget_in_units([0.3, 1 / 3]).tolist() == [3 * 10**6, 3333333]


MISTAKES = [
    ("start,end", ["2026-03-02,2026-03-01"], r"line 2: the end '2026-03-01' is before its start"),
    ("budget", ["5", "6"], r"line 3: .*'a' has the budget '6' here.*'5', in .*line 2"),
    ("cpm,budget", ["$2,€5"], r"line 2: the budget '€5' is in €, but .*line 2 has \$"),
    ("total_budget,start", ["9,2026-03-01"], r"line 2: the total_budget '9' needs a flight"),
    ("budget", ["soon"], r"line 2: the budget 'soon' is not a finite number"),
    ("start", ["03/04/2026"], r"line 2: the start '03/04/2026' may have its day or its month"),
]


def edges_with(columns, rows):
    return f"advertiser,type,{columns}\n" + "".join(f"a,t{n},{row}\n" for n, row in enumerate(rows))


@pytest.mark.parametrize(("columns", "rows", "message"), MISTAKES)
def test_a_mistake_in_a_sheet_gets_its_line_and_cause(columns, rows, message):
    with pytest.raises(InputError, match=message):
        sheet_market(edges_with(columns, rows), **PLAIN)


@pytest.mark.parametrize(("columns", "rows", "message"), [m for m in MISTAKES if m[1] != ["soon"]])
def test_the_same_mistake_is_refused_in_plain_edges(tmp_path, columns, rows, message):
    edges = edges_with(columns, rows)
    with pytest.raises(InputError, match=message):
        Market.read(write_folder(tmp_path / "m", edges_csv=edges, market_toml='period="1d"'))


def test_of_two_rules_that_fit_the_one_that_earns_more_counts():
    sheet = "advertiser,country,device,weight,probability\na,US,,2,0.1\na,,mobile,1,0.9\n"
    market = sheet_market(sheet, rates="type,rate\nUS/mobile,1\n")
    assert (market.weight.tolist(), market.probability.tolist()) == ([1], [0.9])


def test_a_flight_needs_a_period_length():
    with pytest.raises(InputError, match=r"line 2: the start .* needs a period length"):
        sheet_market(edges_with("start", ["2026-03-01"]), settings="", rates=None)


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        (
            {"sheet": SHEET.replace("US|CA", "us|CA")},
            "has the country 'us', and the traffic has 'US'",
        ),
        ({"sheet": SHEET.replace("US|CA", '"US,CA"')}, "For several, put | between them"),
        (
            {"sheet": SHEET.replace("device", "gadget")},
            "'gadget' is ignored. To target by a column",
        ),
        ({"sheet": SHEET + "idle,,,1,,,,,\n"}, "capacity of advertiser 'idle', so it is 1"),
    ],
)
def test_a_likely_slip_is_warned_of(caplog, files, warning):
    with caplog.at_level(logging.WARNING):
        sheet_market()
        assert not caplog.text
        sheet_market(**files)
    assert warning in caplog.text


def test_a_forecast_for_other_attributes_is_refused():
    with pytest.raises(InputError, match=r"types.csv, line 2: .* not country/device/age"):
        sheet_market(settings=SETTINGS.replace('"device"', '"device", "age"'))


@pytest.mark.parametrize("values", [["US", "a/b"], ["x/y", "a/b"], ["x/y", "tv"], ["", ""]])
def test_a_value_may_hold_the_separator(values):
    targeting = sheet_market(SHEET.replace("desktop", "a/b")).targeting
    assert targeting.split(targeting.join(values)) == values


def test_too_many_audiences_are_sampled_and_a_narrow_campaign_keeps_its_traffic(monkeypatch):
    rng = np.random.default_rng(0)
    rules = [f"c{n},{'|'.join(map(str, rng.choice(400, 200)))},1,9\n" for n in range(20)]
    rates = "".join(f"{n},{rng.lognormal(3, 1)}\n" for n in range(1, 400))
    files = {
        "sheet": "".join(["advertiser,site,cpm,budget\nnarrow,0,1,9\n", *rules]),
        "settings": 'attributes = ["site"]',
        "rates": "type,rate\n0,0.5\n" + rates,
    }
    whole = sheet_market(**files)
    monkeypatch.setattr(audiences, "MAX_PLANNED_EDGES", 1000)
    sample = sheet_market(**files)
    assert len(sample.weight) < 1100 < len(whole.weight) / 2
    reach = [np.bincount(m.edge_advertiser, m.rate[m.edge_type]) for m in (sample, whole)]
    assert reach[0] == pytest.approx(reach[1], rel=0.3)
    assert plan(whole, "sm").guarantee and plan(sample, "sm").guarantee is None
