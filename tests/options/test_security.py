"""Which TLS and SASL options go together."""

import click
import pytest

from stream_matcher.errors import InputError
from stream_matcher.options.broker import broker_options

BEARER = "--sasl-mechanism=oauthbearer"
FILE = f"--sasl-token-file={__file__}"
CLIENT = [BEARER, "--sasl-username=me"]


def security_from(*options):
    command = click.command()(broker_options(required=True)(lambda connection: connection))
    return command(["--broker=127.0.0.1:9092", *options], standalone_mode=False).security


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([BEARER], "needs exactly one of --sasl-token-file, --oauth-url or --aws-region"),
        ([BEARER, FILE, "--aws-region=eu-west-1"], "exactly one"),
        ([FILE], "needs --sasl-mechanism OAUTHBEARER"),
        ([FILE, "--sasl-mechanism=PLAIN"], "needs --sasl-mechanism OAUTHBEARER"),
        (["--sasl-extension=a=b"], "needs --sasl-mechanism OAUTHBEARER"),
        ([BEARER, FILE, "--oauth-scope=kafka"], "needs --oauth-url"),
        ([BEARER, FILE, "--sasl-extension=auth=x"], "KEY=VALUE"),
        ([BEARER, FILE, "--sasl-extension=a=b\x01"], "KEY=VALUE"),
        ([BEARER, "--aws-region=Ireland"], "is not a region"),
        ([BEARER, "--oauth-url=http://127.0.0.1/"], "--oauth-url needs --sasl-username"),
        ([*CLIENT, "--oauth-url=127.0.0.1/token"], "must look like"),
        ([*CLIENT, "--oauth-url=file:///token"], "must look like"),
        ([*CLIENT, "--oauth-url=http://127.0.0.1:port/"], "must look like"),
        ([*CLIENT, "--oauth-url=http://me:s3cret@127.0.0.1/"], "no user or password"),
        (["--broker="], "is not HOST:PORT"),
        (["--sasl-username=me"], "needs --sasl-mechanism"),
        ([f"--tls-key={__file__}"], "needs --tls-cert"),
        ([f"--tls-ca={__file__}"], "no usable PEM"),
    ],
)
def test_options_that_do_not_go_together_are_refused(monkeypatch, options, message):
    monkeypatch.setenv("STREAM_MATCHER_SASL_PASSWORD", "s3cret")
    with pytest.raises(InputError, match=message) as raised:
        security_from(*options)
    assert "s3cret" not in str(raised.value)


def test_a_login_comes_from_variables(monkeypatch):
    monkeypatch.setenv("STREAM_MATCHER_SASL_MECHANISM", "OAUTHBEARER")
    monkeypatch.setenv("STREAM_MATCHER_SASL_TOKEN_FILE", __file__)
    monkeypatch.setenv("STREAM_MATCHER_SASL_EXTENSION", "logicalCluster=lkc-1 identityPoolId=p")
    tokens = security_from().tokens
    assert tokens.source.name == __file__
    assert tokens.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "p"}
