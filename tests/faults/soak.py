"""The long fault suite: `make soak`. It exits with 1 if a promise is broken."""

import random
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from stream_matcher.local import LocalCluster
from tests.faults import auditor
from tests.faults.evidence import collect
from tests.faults.faults import ON_A_CLUSTER, Saboteur, schedule
from tests.faults.launcher import SAFEGUARDS
from tests.faults.stage import Stage

_SECONDS_PER_FAULT = 5  # roughly; it spreads the impressions over the faults
_TOP_UP_PER_S = 30_000
_BROKER_PROPERTIES = {"leader.imbalance.check.interval.seconds": 20}  # a node that is back leads


@click.command()
@click.option("--seed", type=int, help="Repeats a schedule. Default: a new one.")
@click.option("--faults", type=click.IntRange(1), default=200, show_default=True)
@click.option("--impressions", type=click.IntRange(1), default=5_000_000, show_default=True)
@click.option(
    "--without", type=click.Choice(SAFEGUARDS), help="Take it out, to see the audit fail."
)
def soak(seed, faults, impressions, without):
    """Inflict faults on workers and a cluster of three under load, then audit the topics."""
    seed = random.randrange(10**6) if seed is None else seed
    folder, started_s = Path(tempfile.mkdtemp(prefix="soak-")), time.monotonic()
    click.echo(f"Seed {seed}. Logs are in {folder}, and stay there if the run fails.")
    rate = min(_TOP_UP_PER_S, max(600, impressions // (faults * _SECONDS_PER_FAULT)))
    with LocalCluster(folder, properties=_BROKER_PROPERTIES) as cluster:
        with Stage(cluster.address, folder, seed, rate, without=without) as stage:
            saboteur = Saboteur(stage, cluster.nodes)
            pauses_s = _inflict_all(saboteur, schedule(seed, faults, ON_A_CLUSTER), folder)
            stage.load.impressions_per_s = _TOP_UP_PER_S
            while stage.load.sent < impressions:
                stage.wait_until_deciding()
            stage.drain()
        click.echo("Auditing...", err=True)
        evidence = collect(cluster.address, stage.site.prefix)
    violations = auditor.audit(evidence)
    _print_summary(pauses_s, auditor.count(evidence), violations)
    minutes = (time.monotonic() - started_s) / 60
    verdict = "FAILED" if violations else "passed"
    click.echo(f"Seed {seed}: {faults} faults in {minutes:.1f} minutes, {verdict}.")
    if violations:
        raise SystemExit(1)
    shutil.rmtree(folder)


def _inflict_all(saboteur, faults, folder):
    pauses_s = defaultdict(list)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with (
        Progress(*columns, console=Console(stderr=True)) as progress,
        (folder / "faults.log").open("w", buffering=1) as log,
    ):
        task = progress.add_task("", total=len(faults))
        for fault in faults:
            progress.update(task, description=f"{fault!s:28}")
            print(time.strftime("%F %T"), fault, file=log)
            pauses_s[str(fault)].append(saboteur.inflict(fault))
            progress.advance(task)
    return pauses_s


def _print_summary(pauses_s, counts, violations):
    table = Table(
        "Fault", "Times", "Median s", "Longest s", title="Until every shard had caught up"
    )
    for name, seconds in sorted(pauses_s.items()):
        median = statistics.median(seconds)
        table.add_row(name, str(len(seconds)), f"{median:.1f}", f"{max(seconds):.1f}")
    Console().print(table)
    for name, count in counts.items():
        click.echo(f"{count:>12,} {name}")
    for check in auditor.CHECKS:
        examples = violations.get(check.__name__, [])
        click.echo(f"{'FAILED' if examples else 'ok':>12} {check.__name__.replace('_', ' ')}")
        for example in examples:
            click.echo(f"{'':12}   {example}")


if __name__ == "__main__":
    soak()
