"""`stream-matcher explain`"""

import click

from stream_matcher.cli.output import print_json, say, say_how_many_more
from stream_matcher.options.broker import broker_options
from stream_matcher.options.common import json_option, setting
from stream_matcher.service.connection import Connection

_MAX_PRINTED = 500


def _fields(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    fields: dict[str, str] = {}
    for pair in pairs:
        field, equals, value = pair.partition("=")
        if not (field and equals):
            raise click.BadParameter(f"{pair!r} is not FIELD=VALUE, such as country=US")
        if field in fields:
            raise click.BadParameter(f"{field!r} is given twice")
        fields[field] = value
    return fields


@click.command("explain")
@click.argument("fields", nargs=-1, required=True, metavar="FIELD=VALUE...", callback=_fields)
@setting("--market", required=True, metavar="NAME", help="The market to ask.")
@json_option
@broker_options(required=True)
def command(fields: dict[str, str], market: str, as_json: bool, connection: Connection) -> None:
    """Say who would get an impression now, and why the others would not."""
    from stream_matcher.service.client.explain import explain_live

    found = explain_live(connection, market, fields)
    verdicts = list(found.verdicts.items())
    if as_json:
        rows = [
            {"advertiser": name, "verdict": word, "detail": detail}
            for name, (word, detail) in verdicts
        ]
        print_json(
            {"market": market, "winner": found.winner, "reason": found.reason, "advertisers": rows}
        )
        return
    say(
        f"Nobody would get it: {found.reason}." if found.reason else f"{found.winner} would get it."
    )
    say("", *(f"{name} ({word}): {detail}." for name, (word, detail) in verdicts[:_MAX_PRINTED]))
    say_how_many_more(len(verdicts), _MAX_PRINTED)
