"""`plan --broker` against a real worker's state."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from stream_matcher.service.client.live import read_live_market
from tests.campaign_sheets import write_folder
from tests.service.harness import Site, eventually


def test_a_plan_knows_the_live_spend_and_a_dry_run_touches_nothing(broker, tmp_path):
    days = [(datetime.now(UTC) + timedelta(days=n)).date() for n in range(2, 12)]
    flight = f"{days[0]},{days[-1]}"

    def plan(rows, *options):
        sheet = "advertiser,type,cpm,total_budget,start,end\n" + rows
        files = {"market_toml": 'period = "1d"', "types_csv": "type,rate\nt,20"}
        folder = write_folder(tmp_path / "shop", campaigns_csv=sheet, **files)
        ran = site.run("plan", folder, "--policy", "greedy", "--json", *options)
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout), ran.stderr

    def live_plan():
        live = read_live_market(site.connection, "shop")
        return live and live.saved.publication.plan_hash

    with Site(broker, tmp_path, partitions=1) as site:
        plan(f"acme,t,1000,100,{flight}", "--dry-run")
        topics = site.admin.list_topics(timeout=30).topics
        assert not [name for name in topics if name.startswith(site.prefix)]

        site.start_worker("--max-time-ahead", 30 * 86_400)
        first, _ = plan(f"acme,t,1000,100,{flight}")
        assert [row["change"] for row in first["changes"]] == ["added"]
        events = [{"market": "shop", "type": "t", "time": f"{day}T12:00Z"} for day in days[:2]]
        site.send(event for event in events for _ in range(20))
        site.decisions(40)

        edited = f"ACME,t,1000,180,{flight}\ndeal,t,5000,400,{days[2]},{days[-1]}"
        tried, warnings = plan(edited, "--dry-run")
        changes = [(row["advertiser"], row["change"], row["spent"]) for row in tried["changes"]]
        assert changes == [("ACME", "renamed", 20), ("deal", "added", 0)]
        assert "'acme' under a new name" in warnings
        assert tried["delivery_periods"] == 9
        assert tried["effects"][0]["value"] == pytest.approx(400)

        site.send(events[1:])
        assert site.decisions(41)[-1]["plan"] == first["plan"]
        assert plan(edited)[0]["plan"] == tried["plan"]
        eventually(lambda: live_plan() == tried["plan"])
        again, _ = plan(edited)
        assert (again["plan"], again["changes"]) == (tried["plan"], [])
