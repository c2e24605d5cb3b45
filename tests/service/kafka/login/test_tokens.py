"""Where tokens come from, and when they are replaced. No broker takes part."""

import asyncio
import base64
import socket
import ssl
import sys
import time
from urllib.parse import parse_qs, urlsplit

import pytest
import trustme

from stream_matcher.errors import InputError
from stream_matcher.service.kafka import login
from stream_matcher.service.kafka.failures import KafkaFailure
from stream_matcher.service.kafka.login import ClientCredentials, MskIam, TokenFile, TokenProvider
from tests.service.managed.token_server import CLIENT_ID, SECRET, TokenServer, unsigned_jwt


@pytest.fixture
def skip_ahead(monkeypatch):
    """Moves the wall clock on by so many seconds."""

    def skip(seconds):
        clock = time.time
        monkeypatch.setattr(time, "time", lambda: clock() + seconds)

    monkeypatch.setattr(login, "_WAIT_FOR_BETTER_S", 60)  # the machine may be loaded
    return skip


def client_of(url, secret=SECRET, scope=None, ca_file=None):
    return ClientCredentials(url, client_id=CLIENT_ID, secret=secret, scope=scope, ca_file=ca_file)


def token_of(provider):
    return asyncio.run(provider.token())


def failure_of(source):
    provider = source if isinstance(source, TokenProvider) else TokenProvider(source)
    with pytest.raises(KafkaFailure) as raised:
        token_of(provider)
    assert "s3cret" not in str(raised.value)
    return raised.value


def test_one_token_serves_every_connection_until_half_its_life_is_over(token_server, skip_ahead):
    provider = TokenProvider(client_of(token_server.url, scope="kafka read"))

    async def connect_many():
        return set(await asyncio.gather(*(provider.token() for _ in range(20))))

    (first,) = asyncio.run(connect_many())
    skip_ahead(1700)
    assert token_of(provider) == first
    skip_ahead(200)
    assert [first, token_of(provider)] == token_server.issued
    assert token_server.forms[0]["scope"] == ["kafka read"]


def test_the_last_token_bridges_an_outage_but_is_never_used_stale(token_server, skip_ahead, caplog):
    provider = TokenProvider(client_of(token_server.url))
    first = token_of(provider)
    token_server.stop()
    skip_ahead(3000)
    assert token_of(provider) == first
    assert "The last token serves until it expires" in caplog.text
    skip_ahead(590)
    assert not failure_of(provider).is_refusal
    token_server.start()
    skip_ahead(2)
    assert token_of(provider) == token_server.issued[1]
    assert first not in caplog.text + repr(asyncio.run(provider.current()))


def test_a_token_server_that_hangs_is_an_outage(monkeypatch):
    monkeypatch.setattr(login, "_TIMEOUT_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        failure = failure_of(client_of(f"http://127.0.0.1:{silent.getsockname()[1]}/"))
    assert "timed out" in str(failure) and not failure.is_refusal


@pytest.mark.parametrize(
    ("answer", "message", "is_refusal"),
    [
        (None, "answers 401 (invalid_client)", True),
        ((400, {"error": "invalid_scope"}), "answers 400 (invalid_scope)", True),
        ((404, b"<html>"), "answers 404", True),
        ((302, b""), "answers 302", True),
        ((429, b""), "answers 429", False),
        ((503, b"[" * 100_000), "answers 503", False),
        ((200, b"<html>"), "no usable access_token", True),
        ((200, {"access_token": 7}), "no usable access_token", True),
        ((200, {"access_token": "s3cret\x01x=y"}), "no usable access_token", True),
        ((200, {"access_token": "s3cret" * 100_000}), "no usable access_token", True),
        ((200, {"access_token": "s3cret", "expires_in": "soon"}), "no usable access_token", True),
        ((200, {"access_token": "s3cret", "expires_in": -1}), "has expired", True),
    ],
    ids=lambda value: str(value)[:20],
)
def test_each_answer_is_a_refusal_or_an_outage(token_server, answer, message, is_refusal):
    token_server.answer = answer
    failure = failure_of(client_of(token_server.url, secret="s3cret-wrong"))
    assert message in str(failure) and token_server.url in str(failure)
    assert (failure.is_refusal, len(token_server.forms)) == (is_refusal, 1)


@pytest.mark.parametrize(
    ("jwt_life_s", "stated", "life_s"),
    [
        (None, {"expires_in": "300"}, 300),
        (None, {}, 120),
        (600, {}, 600),
        (60, {"expires_in": 600}, 60),
    ],
)
def test_the_earliest_expiry_that_is_stated_counts(token_server, jwt_life_s, stated, life_s):
    text = unsigned_jwt(jwt_life_s) if jwt_life_s else "opaque"
    token_server.answer = 200, {"access_token": text} | stated
    token = client_of(token_server.url).fetch()
    assert token.expires_s - time.time() == pytest.approx(life_s, abs=20)


def test_the_token_server_s_certificate_is_checked(tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with TokenServer(tls=tls) as server:
        assert failure_of(client_of(server.url)).is_refusal
        assert not server.forms
        assert [client_of(server.url, ca_file=tmp_path / "ca.pem").fetch().text] == server.issued


@pytest.mark.parametrize("form", ["{}", "{}\n", "\ufeff{}\r\n", " Bearer {} "])
def test_a_token_file_may_be_saved_in_any_usual_way(tmp_path, form):
    (tmp_path / "token").write_text(form.format("a.b-c_d"), "utf-8")
    assert TokenFile(tmp_path / "token").fetch().text == "a.b-c_d"


def test_a_token_file_that_is_replaced_late_is_waited_for(tmp_path, skip_ahead):
    file = tmp_path / "token"
    file.write_text(first := unsigned_jwt(600))
    provider = TokenProvider(TokenFile(file))
    assert token_of(provider) == first
    file.write_text("")  # as in the middle of a replacement
    skip_ahead(2)
    assert token_of(provider) == first
    file.write_text(first)
    skip_ahead(600)
    assert not failure_of(provider).is_refusal
    assert failure_of(TokenFile(file)).is_refusal  # at a start, nothing says that one will come
    file.write_text(second := unsigned_jwt(600))
    skip_ahead(2)
    assert token_of(provider) == second


def test_an_msk_token_is_a_url_signed_for_the_region(aws_credentials):
    token = MskIam("eu-west-1").fetch()
    url = urlsplit(base64.urlsafe_b64decode(token.text + "==").decode())
    query = parse_qs(url.query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    key, _, region, service, _ = query["X-Amz-Credential"][0].split("/")
    assert (key, region, service) == (aws_credentials, "eu-west-1", "kafka-cluster")
    assert token.expires_s - time.time() == pytest.approx(900, abs=60)


def test_missing_aws_credentials_are_a_refusal_only_at_the_start(aws_credentials, monkeypatch):
    working = MskIam("eu-west-1")
    working.fetch()
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    failure = failure_of(MskIam("eu-west-1"))
    assert "AWS credentials: none were found" in str(failure) and failure.is_refusal
    assert not failure_of(working).is_refusal


def test_a_missing_signer_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match="pip install aws-msk-iam-sasl-signer-python"):
        MskIam("eu-west-1")
