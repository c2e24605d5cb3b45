"""A sheet with no forecast, and days of traffic for it."""

import uuid

from stream_matcher.service.client.live import read_live_market
from tests.service.harness import eventually

DAY_S = 86_400
FIRST_DAY_S = 1_767_571_200  # a Monday, long ago
ROWS = ["acme,US,10,5", "bolt,,4,50", "cafe,DE,8,2"]


def write_sheet(folder, rows=ROWS, end="\n"):
    text = "\n".join(["advertiser,country,cpm,budget", *rows]) + end
    (folder / "campaigns.csv").write_text(text)


def new_market(parent, rows=ROWS, name=None, period='period = "1d"'):
    """A folder, which has the name of its market unless that is given."""
    folder = parent / f"m{uuid.uuid4().hex[:8]}"
    folder.mkdir()
    settings = f'name = "{name or folder.name}"\n{period}\nattributes = ["country"]\n'
    (folder / "market.toml").write_text(settings)
    write_sheet(folder, rows)
    return folder


def day_of(name, day, count, hours=24):
    """Evenly spread, and a quarter of them from Germany."""
    start_s, step_s = FIRST_DAY_S + day * DAY_S, 3600 * hours / count
    return [
        {"market": name, "country": "US" if n % 4 else "DE", "time": start_s + (n + 0.5) * step_s}
        for n in range(count)
    ]


def decide(site, name, impressions):
    before = len(site.decisions(0, market=name))
    site.send(impressions)
    return site.decisions(before + len(impressions), market=name)[before:]


def live_plan(site, name):
    live = read_live_market(site.connection, name)
    return live and live.allocator.plan


def wait_for_plan(site, name, is_wanted=lambda plan: True):
    return eventually(lambda: (plan := live_plan(site, name)) and is_wanted(plan) and plan)
