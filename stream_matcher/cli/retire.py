"""`stream-matcher retire`"""

import click

from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option
from stream_matcher.service.connection import Connection


@click.command("retire")
@click.argument("name")
@json_option
@broker_options(required=True)
def command(name: str, as_json: bool, connection: Connection) -> None:
    """Remove a market's plan, state and metrics."""
    from stream_matcher.cli.output import print_json
    from stream_matcher.service.client.publish import retire

    if not name:  # as from a shell variable that is not set
        raise InputError("the market's NAME is empty")
    retire(connection, name)
    if as_json:
        print_json({"market": name, "retired": True})
    else:
        click.echo(f"Retired {name}: from now on its impressions get no_plan.")
