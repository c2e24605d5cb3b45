"""`plan --broker --every`, as a process beside a real worker."""

import shutil
import socket
from contextlib import ExitStack
from unittest.mock import patch

import pytest

from stream_matcher import Market, plan
from stream_matcher.errors import ServiceError
from stream_matcher.local import Broker, free_port
from stream_matcher.service.client.live import read_live_market
from stream_matcher.service.client.publish import publish, retire
from stream_matcher.service.formats import wire
from stream_matcher.service.planner.job import Job as JobInProcess
from stream_matcher.service.planner.metrics import JobStatus
from stream_matcher.service.planner.recipe import Recipe
from stream_matcher.service.planner.watching import Sheet, digest_terms
from tests.service.harness import Site, Worker, eventually
from tests.service.planner.markets import (
    DAY_S,
    ROWS,
    day_of,
    decide,
    live_plan,
    new_market,
    wait_for_plan,
    write_sheet,
)


class Job(Worker):
    SUBCOMMAND = "plan"

    def wait_until_blocked(self, cause):
        eventually(lambda: self.metric("planner_blocked", cause=cause), f"a block by {cause}")

    def wait_for_runs(self, count=2):
        """Until it has found the plan up to date so many more times."""
        for _ in range(count):
            last = self.metric("planner_fresh_timestamp_seconds")
            eventually(lambda last=last: self.metric("planner_fresh_timestamp_seconds") != last)

    @property
    def publications(self):
        return self.metric("planner_publications_total")


@pytest.fixture
def start_job(tmp_path):
    with ExitStack() as exits:

        def start(site, folder, *options, every="300ms", environment=None):
            arguments = [folder, "--every", every, "--policy", "greedy", *options, *site.options]
            job = Job(arguments, tmp_path / f"job-{free_port()}.log", environment=environment)
            exits.callback(lambda: print(job.log))
            exits.callback(job.kill)
            return job

        yield start


def with_row(advertiser):
    return [f"{advertiser},US,20,1", *ROWS]


def wait_for_row(site, name, advertiser):
    return wait_for_plan(site, name, lambda live: advertiser in live.market.advertisers)


def plan_of(folder):
    return plan(Market.read(folder), "greedy")


def test_it_learns_and_publishes_only_what_is_new(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    job, name = start_job(site, folder, "--learn"), folder.name
    wait_for_plan(site, name)
    job.wait_for_runs()
    assert job.publications == 1

    decide(site, name, day_of(name, 0, 400) + day_of(name, 1, 400) + day_of(name, 2, 10, hours=1))
    wait_for_plan(site, name, lambda live: live.market.horizon == 400)
    job.wait_for_runs()
    published = job.publications
    decide(site, name, day_of(name, 2, 100, hours=8)[20:])
    job.wait_for_runs()
    assert job.publications == published
    assert job.metric("planner_blocked") == 0
    assert job.stop() == 0

    again = start_job(site, folder, "--learn")
    again.wait_for_runs()
    assert again.publications == 0


def test_a_broken_sheet_changes_nothing_and_an_edit_waits_for_no_interval(
    site, start_job, tmp_path
):
    folder = new_market(tmp_path)
    mounted = tmp_path / "mounted"
    mounted.symlink_to(folder)
    job, name = start_job(site, mounted, every="1d"), folder.name
    first = wait_for_plan(site, name)

    write_sheet(folder, ["acme,US,1O,5", *ROWS[1:]])
    job.wait_until_blocked("sheet")
    assert "line 2" in job.log
    job.kill()
    write_sheet(folder, [ROWS[0], "bolt,,4,5"], end="")  # cut within a budget of 50
    job = start_job(site, mounted, every="1d")
    job.wait_until_blocked("sheet")
    assert "may be half saved" in job.log
    assert live_plan(site, name).hash == first.hash

    newer = new_market(tmp_path, with_row("dune"), name)
    (tmp_path / "swap").symlink_to(newer)
    (tmp_path / "swap").replace(mounted)
    wait_for_row(site, name, "dune")
    eventually(lambda: job.metric("planner_blocked") == 0)


def test_it_undoes_nobody_even_when_it_starts_again(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    job, name = start_job(site, folder), folder.name
    wait_for_plan(site, name)

    site.publish(plan(Market.read(folder), "ranking"))  # its own sheet is no conflict
    eventually(lambda: job.publications == 2)
    job.wait_for_runs()
    job.kill()

    theirs = plan_of(new_market(tmp_path, with_row("theirs"), name))
    site.publish(theirs)
    wait_for_row(site, name, "theirs")
    job = start_job(site, folder)
    job.wait_until_blocked("overruled")
    assert "from another sheet" in job.log
    assert (job.publications, live_plan(site, name).hash) == (0, theirs.hash)
    write_sheet(folder, with_row("dune"))
    wait_for_row(site, name, "dune")
    job.wait_for_runs()

    stored = tmp_path / "stored.plan"
    plan(Market.read(folder), "ranking").write(stored)
    assert site.run("plan", stored).returncode == 0
    eventually(lambda: "is a stored plan" in job.log)
    assert live_plan(site, name).policy == "ranking"

    retire(site.connection, name)
    eventually(lambda: "was retired" in job.log)
    job.kill()
    job = start_job(site, folder)
    job.wait_until_blocked("overruled")
    assert live_plan(site, name) is None

    job.kill()
    write_sheet(folder, with_row("echo"))
    start_job(site, folder)
    wait_for_row(site, name, "echo")


def test_a_first_job_leaves_a_persons_sheet_until_its_own_is_published(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    site.publish(plan_of(new_market(tmp_path, with_row("theirs"), folder.name)))
    wait_for_row(site, folder.name, "theirs")
    job = start_job(site, folder)
    job.wait_until_blocked("overruled")
    site.publish(plan_of(folder))
    job.wait_for_runs()
    assert job.publications == 0


def test_an_edit_does_not_undo_what_a_person_published_just_after_it(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    theirs = plan_of(new_market(tmp_path, with_row("theirs"), folder.name))
    job = start_job(site, folder, every="1d")
    eventually(lambda: job.metric("planner_fresh_timestamp_seconds"))
    write_sheet(folder, with_row("dune"))
    site.publish(theirs)
    job.wait_until_blocked("overruled")
    assert live_plan(site, folder.name).hash == theirs.hash


def test_a_plan_that_a_person_overtook_while_it_was_made_is_dropped(site, tmp_path):
    folder = new_market(tmp_path)
    name, marker = folder.name, new_market(tmp_path)
    site.publish(plan_of(folder))
    wait_for_plan(site, name)
    seen = read_live_market(site.connection, name).saved.publication.id
    theirs = plan_of(new_market(tmp_path, with_row("theirs"), name))
    site.publish(theirs)

    for replaces in seen, "":
        publish(site.connection, plan_of(folder), wire.FROM_JOB, replaces)

    site.publish(plan_of(marker))
    wait_for_plan(site, marker.name)
    assert live_plan(site, name).hash == theirs.hash


def test_jobs_at_once_do_not_take_turns_for_ever(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    name, copy = folder.name, shutil.copytree(folder, tmp_path / "copy")
    jobs = [start_job(site, folder), start_job(site, copy, "--seed", 1)]
    for job in jobs * 2:
        job.wait_for_runs()
    assert [job.publications for job in jobs] == [1, 1]

    write_sheet(copy, with_row("dune"))
    jobs[0].wait_until_blocked("overruled")
    jobs[0].kill()
    jobs[0] = start_job(site, folder)
    jobs[0].wait_until_blocked("overruled")
    jobs[1].wait_for_runs()
    assert [job.publications for job in jobs] == [0, 2]
    assert "dune" in live_plan(site, name).market.advertisers


def test_it_waits_for_a_worker_and_starts_again_after_lost_state(broker, start_job, tmp_path):
    with Site(broker, tmp_path, partitions=1) as site:
        folder = new_market(tmp_path)
        job, name = start_job(site, folder), folder.name
        job.wait_until_blocked("waiting")
        assert job.publications == 1
        job.kill()
        job = start_job(site, folder)
        job.wait_until_blocked("waiting")
        worker = site.start_worker()
        job.wait_for_runs()
        assert job.publications == 0

        assert worker.stop() == 0
        site.delete_records("stream-matcher-changelog")
        site.start_worker()
        wait_for_plan(site, name)
        assert job.publications >= 1
        (decision,) = decide(site, name, day_of(name, 0, 1))
        assert decision["plan"] is not None


def send_corrupt_plan(site, folder, caplog):
    """From a job in this process. Returns a function that gives it turns until it logs a text."""
    market = Market.read(folder)
    sheet = Sheet(market, digest_terms(market), "content", endings={}, changed_ms=0)
    recipe = Recipe("greedy", seed=0, backfill=False, learns=False)
    job = JobInProcess(site.connection, None, recipe, DAY_S, JobStatus(DAY_S))
    with patch("stream_matcher.service.client.publish.encode_plan", return_value=b"corrupt"):
        job._try_turn(sheet)
    return lambda text: eventually(lambda: job._try_turn(sheet) or text in caplog.text, text)


def test_a_sheet_keeps_its_turn_if_the_workers_refuse_its_plan(site, tmp_path, caplog):
    caplog.set_level("INFO", "stream_matcher")
    folder = new_market(tmp_path)
    publish(site.connection, plan_of(folder), wire.FROM_JOB)
    first = wait_for_plan(site, folder.name)
    write_sheet(folder, with_row("dune"))

    run_until = send_corrupt_plan(site, folder, caplog)
    run_until("the workers did not take the last plan")
    assert live_plan(site, folder.name).hash == first.hash
    run_until("the job goes on")
    assert "dune" in live_plan(site, folder.name).market.advertisers


def test_a_first_plan_that_is_refused_is_not_just_called_a_retirement(site, tmp_path, caplog):
    folder = new_market(tmp_path)
    run_until = send_corrupt_plan(site, folder, caplog)
    run_until("the live plan is left as it is: the market")
    assert "the workers refused its first plan" in caplog.text


def test_it_outlives_a_failure_to_plan(site, start_job, tmp_path):
    folder = new_market(tmp_path)
    (folder / "campaigns.csv").write_text(
        "advertiser,country,capacity,probability\nacme,US,1,0.5\n"
    )
    job = start_job(site, folder, "--policy", "ew0")
    job.wait_until_blocked("failure")
    assert "does not fit" in job.log
    (folder / "campaigns.csv").write_text("advertiser,country,capacity,probability\nacme,US,1,1\n")
    job.wait_for_runs()


@pytest.mark.kafka
def test_it_outlives_an_outage_of_kafka(start_job, tmp_path):
    folder, port = new_market(tmp_path), free_port()
    with Site(f"127.0.0.1:{port}", tmp_path, partitions=1) as site:
        job = start_job(site, folder)
        job.wait_until_blocked("failure")
        assert "cannot use the Kafka broker" in job.log
        with Broker(port=port):
            eventually(lambda: job.publications == 1)
        assert job.stop() == 0


def test_a_port_that_is_taken_stops_it_only_if_it_was_asked_for(caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        JobStatus(60).serve(*taken.getsockname(), must=False)
        assert "give it a --port" in caplog.text
        with pytest.raises(ServiceError, match="cannot serve metrics"):
            JobStatus(60).serve(*taken.getsockname(), must=True)
