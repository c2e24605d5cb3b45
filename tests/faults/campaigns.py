"""A market under load that is a sheet of campaigns, with money, rules, flights and `dedupe`."""

import time
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

from stream_matcher import plan
from tests.campaign_sheets import sheet_market
from tests.sheet_audit import read_sheet

ATTRIBUTES = {"country": ["US", "DE", "NA", "JP"], "device": ["mobile", "desktop", "tv"]}
PERIOD_S = 10
SHEETS = {}  # by the hash of each plan that was made

START_S = int(time.time()) // PERIOD_S * PERIOD_S
_HOUR_S = 3600
_RENEWAL_S = 30
_NAMES = "acme", "AC ME", "acme-spring", "Acme"
_SETTINGS = f'period = "{PERIOD_S}s"\ndedupe = "1m"\nattributes = {list(ATTRIBUTES)}\n'


class Campaigns:
    """It has what the load and the stage use of a `MarketKind`."""

    name, is_timed, outcomes = "campaigns", True, None

    def plan(self, impressions_per_s, edition, now_s=None):
        text = _sheet(impressions_per_s, edition, age_s=(now_s or time.time()) - START_S)
        market = sheet_market(text, _SETTINGS, _rates(impressions_per_s), self.name)
        policy = ("greedy", "sm", "price")[edition % 3]
        if policy == "price":  # learning takes a while, and the promises hold under any prices
            made = replace(_prices(impressions_per_s), market=market, seed=edition)
        else:
            made = plan(market, policy, seed=edition, backfill=edition % 2)
        SHEETS[made.hash] = read_sheet(text)
        return made


@cache
def _prices(impressions_per_s):
    sheet = _sheet(impressions_per_s, edition=2, age_s=0)
    return plan(sheet_market(sheet, _SETTINGS, _rates(impressions_per_s)), "price")


def _sheet(per_s, edition, age_s):
    """Each limit binds, and any four editions in a row have every kind of edit.

    Every other edition cuts some limits, and each third drops `long`. `early` gets its next flight
    too soon, and then the running one again. `renewed` has the flight that holds the present, which
    now and then reaches back into the one before.
    """

    def flight(start_s, end_s):
        moments = (datetime.fromtimestamp(START_S + s, UTC).isoformat() for s in (start_s, end_s))
        return ",".join(moments)

    scale = per_s * (0.7 if edition % 2 else 1)
    moved = flight(-15 + 15 * (edition % 3), _HOUR_S + 900 * (edition % 4))
    early = flight(_HOUR_S, 2 * _HOUR_S) if edition % 4 == 3 else flight(0, _HOUR_S)
    renewal_s = age_s // _RENEWAL_S * _RENEWAL_S
    renewed = flight(renewal_s - PERIOD_S * (edition % 5 == 4), renewal_s + _RENEWAL_S)
    rows = [
        "advertiser,country,device,cpm,capacity,budget,total_capacity,total_budget,start,end",
        f"long,US|DE,,9,,,,{0.001 * per_s * 2 * _HOUR_S:.2f},{flight(0, 2 * _HOUR_S)}",
        "long,NA,mobile,14.5,,,,,,",
        f"short,,mobile,12,,,{int(60 * scale / 10)},,{flight(-15, 45)}",
        f"later,!US,,7.0001,,,{int(120 * scale)},{0.7 * scale:.2f},{flight(25, 1225)}",
        f"moved,DE|JP,,11,,,{int(100 * scale)},{1.15 * scale:.2f},{moved}",
        f"{_NAMES[edition % 4]},,desktop,10,,,,{0.7 * per_s:.2f},{flight(0, _HOUR_S)}",
        f"early,NA|JP,,8,,,{70 * per_s},,{early}",
        f"renewed,,!mobile,13,,,,{0.008 * scale:.4f},{renewed}",
        f"daily,,!tv,5,{int(2 * scale)},{0.008 * scale:.4f},,,,",
        "daily,JP,,2,,,,,,",
        f"house,,,0.3,,{0.0005 * scale:.4f},,,,",
    ]
    return "".join(f"{row}\n" for row in rows if edition % 3 != 1 or not row.startswith("long"))


def _rates(per_s):
    """The forecast has never seen a `tv`."""
    countries, rate = ATTRIBUTES["country"], per_s * PERIOD_S / 8
    return "type,rate\n" + "".join(
        f"{c}/{d},{rate}\n" for c in countries for d in ("mobile", "desktop")
    )
