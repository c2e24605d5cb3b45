"""What --prefix, --topic and --group make of the names."""

import click
import pytest

from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options
from stream_matcher.service import topics


def connection_from(*options):
    command = click.command()(broker_options(required=True)(lambda connection: connection))
    return command(["--broker", "127.0.0.1:9092", *options], standalone_mode=False)


def test_the_default_names_are_the_released_ones():
    connection = connection_from("--prefix", "eu.")
    assert connection.name(topics.IMPRESSIONS) == "eu.impressions"
    assert connection.name(topics.CHANGELOG) == "eu.stream-matcher-changelog"
    assert connection.name(topics.GROUP) == "eu.stream-matcher"
    assert connection.transactional_id("shard-3") == "eu.stream-matcher-shard-3"


def test_a_chosen_name_takes_no_prefix():
    connection = connection_from(
        "--prefix=eu.", "--topic=impressions=ads.v2", "--topic=changelog=state", "--group=billing"
    )
    assert connection.name(topics.IMPRESSIONS) == "ads.v2"
    assert connection.name(topics.CHANGELOG) == "state"
    assert connection.name(topics.MATCHES) == "eu.matches"
    assert connection.name(topics.GROUP) == "billing"
    assert connection.transactional_id("shard-3") == "billing-shard-3"


def test_names_come_from_variables(monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_TOPIC", "matches=won stream-matcher-routed=by-shard")
    monkeypatch.setenv("STREAM_MATCHER_GROUP", "billing")
    names = map(connection_from().name, (topics.MATCHES, topics.ROUTED, topics.GROUP))
    assert list(names) == ["won", "by-shard", "billing"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--topic=ads"], "is not ROLE=NAME"),
        (["--topic=impression=ads"], "the roles are impressions, outcomes, .* routed, changelog"),
        (["--topic=stream-matcher=ads"], "the roles are"),
        (["--topic=matches="], "1 to 249"),
        (["--topic=matches=a b"], "1 to 249"),
        (["--topic=matches=.."], "1 to 249"),
        (["--topic=matches=" + "m" * 250], "1 to 249"),
        (["--topic=matches=a", "--topic=matches=b"], "matches is given both a and b"),
        (["--topic=impressions=a", "--topic=routed=a"], "both impressions and stream-matcher-r"),
        (["--topic=matches=impressions"], "both impressions and matches"),
        (["--group="], "1 to 249"),
        (["--group=a\nb"], "printable"),
        (["--prefix=a/b"], "Kafka allows"),
    ],
)
def test_bad_names_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        connection_from(*options)
