"""`stream-matcher check`"""

from dataclasses import asdict

import click

from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option
from stream_matcher.service.connection import Connection
from stream_matcher.service.findings import Level


@click.command("check")
@json_option
@broker_options(required=True)
def command(as_json: bool, connection: Connection) -> None:
    """Say whether a Kafka cluster is fit, and change nothing."""
    from stream_matcher.cli.output import print_json
    from stream_matcher.service.check import check_cluster

    findings = check_cluster(connection)
    problems = sum(finding.level is Level.PROBLEM for finding in findings)
    if as_json:
        print_json({"fit": not problems, "findings": list(map(asdict, findings))})
    else:
        for finding in findings:
            click.echo(f"{finding.level}: {finding}")
        verdict = f"not fit: {problems} problem{'s' * (problems > 1)}" if problems else "fit"
        click.echo(f"The cluster is {verdict}.")
    click.get_current_context().exit(1 if problems else 0)
