"""The long fault suite: `make soak`. It exits with 1 if a promise is broken."""

import random
import resource
import shutil
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from stream_matcher.local import LocalCluster
from tests.faults.auditor import CHECKS, audit
from tests.faults.launcher import SAFEGUARDS
from tests.faults.saboteur import Saboteur
from tests.faults.schedule import ON_A_CLUSTER, fault, schedule
from tests.faults.stage import FAUST_WORKER, OWN_WORKER, Stage
from tests.upgrade.release import FIRST, NoHistory, Release

_SECONDS_PER_FAULT = 5  # roughly; it spreads the impressions over the faults
_TOP_UP_PER_S = 30_000
_BROKER_PROPERTIES = {"leader.imbalance.check.interval.seconds": 20}  # a node that is back leads
_COMMANDS = (OWN_WORKER, OWN_WORKER, OWN_WORKER, FAUST_WORKER)
_COUNT = click.IntRange(1)


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=int, help="Repeats a schedule. Default: a new one.")
@click.option("--faults", type=_COUNT, default=200, help="How many, besides the upgrade.")
@click.option("--impressions", type=_COUNT, default=5_000_000, help="At least so many.")
@click.option("--minutes", type=_COUNT, help="Start no fault later than this.")
@click.option(
    "--without", type=click.Choice(SAFEGUARDS), help="Take it out, to see the audit fail."
)
def soak(seed, faults, impressions, minutes, without):
    """Inflict faults on workers and a cluster of three under load, then audit the topics."""
    seed = random.randrange(10**6) if seed is None else seed
    folder, started_s = Path(tempfile.mkdtemp(prefix="soak-")), time.monotonic()
    deadline_s = started_s + 60 * (minutes or float("inf"))
    click.echo(f"Seed {seed}. Logs are in {folder}, and stay there if the run fails.")
    release, due = _find_release(folder / "release"), schedule(seed, faults, ON_A_CLUSTER)
    if release:
        due.insert(0, fault(Saboteur.upgrade_workers))
    rate = min(_TOP_UP_PER_S, max(600, impressions // (faults * _SECONDS_PER_FAULT)))
    with LocalCluster(folder, properties=_BROKER_PROPERTIES) as cluster:
        with Stage(
            cluster.address,
            folder,
            seed=seed,
            impressions_per_s=rate,
            commands=_COMMANDS,
            without=without,
            release=release,
        ) as stage:
            pauses_s = _inflict_all(Saboteur(stage, cluster.nodes), due, deadline_s, folder)
            stage.load.impressions_per_s = _TOP_UP_PER_S
            while stage.load.sent < impressions:
                stage.wait_until_deciding()
            stage.drain()
        click.echo("Auditing...", err=True)
        audit_started_s = time.monotonic()
        report = audit(stage.evidence())
    _print_pauses(pauses_s)
    _print_report(report, audit_s=time.monotonic() - audit_started_s)
    inflicted = sum(map(len, pauses_s.values())) - bool(release)
    click.echo(
        f"Seed {seed}: {inflicted} faults and {'an' if release else 'NO'} upgrade from {FIRST} "
        f"in {(time.monotonic() - started_s) / 60:.1f} minutes, "
        f"{'FAILED' if report.violations else 'passed'}."
    )
    if report.violations:
        raise SystemExit(1)
    shutil.rmtree(folder)


def _find_release(folder):
    try:
        return Release(FIRST, folder)
    except NoHistory as error:
        click.echo(f"warning: this run has no rolling upgrade: {error}.", err=True)
        return None


def _inflict_all(saboteur, faults, deadline_s, folder):
    """Returns the pauses that each kind of fault caused."""
    pauses_s = defaultdict(list)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with (
        Progress(*columns, console=Console(stderr=True)) as progress,
        (folder / "faults.log").open("w", buffering=1) as log,
    ):
        task = progress.add_task("", total=len(faults))
        for each in faults:
            progress.update(task, description=f"{each!s:30}")
            print(time.strftime("%F %T"), each, file=log)
            pauses_s[str(each)].append(saboteur.inflict(each))
            progress.advance(task)
            if time.monotonic() > deadline_s:
                break
    return pauses_s


def _print_pauses(pauses_s):
    table = Table(
        "Fault", "Times", "Median s", "Longest s", title="Until every shard had caught up"
    )
    for name, seconds in sorted(pauses_s.items()):
        median = statistics.median(seconds)
        table.add_row(name, str(len(seconds)), f"{median:.1f}", f"{max(seconds):.1f}")
    Console().print(table)


def _print_report(report, audit_s):
    for name, count in report.counts.items():
        click.echo(f"{count:>12,} {name}")
    for check in CHECKS:
        examples = report.violations.get(check.__name__, [])
        click.echo(f"{'FAILED' if examples else 'ok':>12} {check.__name__.replace('_', ' ')}")
        for example in examples:
            click.echo(f"{'':12}   {example}")
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e9
    click.echo(f"The audit took {audit_s:.0f} s. This process's peak memory was {peak_gb:.2f} GB.")


if __name__ == "__main__":
    soak()
