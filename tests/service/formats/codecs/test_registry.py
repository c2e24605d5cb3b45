import asyncio
import base64
import logging

import pytest

from stream_matcher.service.connection import REGISTRY_LOGIN_VARIABLE
from stream_matcher.service.formats.codecs import registry as client
from stream_matcher.service.worker.router.packing import Packer
from stream_matcher.service.worker.settings import WorkerSettings
from tests.service.formats.codecs.ad_server import FIELDS, request
from tests.service.in_process import causes, input_batch, process, seen

SECRET = "s3cr3t"
BASIC = "Basic " + base64.b64encode(f"ads:{SECRET}".encode()).decode()


def fetch(registry, numbers):
    async def run():
        schemas = client.SchemaRegistry(registry.url, login_file=None)
        for number in numbers:
            await schemas.schema(f"schemas/ids/{number}")
        await schemas.close()

    asyncio.run(run())
    return [int(path.rpartition("/")[2]) for path in registry.reads]


def wait_out(registry, records, mend, **settings):
    """What the packer says while it waits, and the decisions once `mend` has run."""

    async def run():
        options = {"schema_registry": registry.url, "fields": FIELDS} | settings
        packer = Packer(WorkerSettings(**options), shards=1)
        packing = asyncio.create_task(packer.pack(input_batch(records), 900_000))
        while not (said := packer.waiting_for):
            assert not packing.done()
            await asyncio.sleep(0.01)
        mend()
        packed = await asyncio.wait_for(packing, 60)
        await packer.close()
        assert packer.waiting_for is None
        return said, seen(process(packed.records[0]))

    return asyncio.run(run())


def test_each_schema_and_reference_is_fetched_once(registry, ads, decide):
    records = [ads.avro(request("a")), ads.protobuf(request("p"))] * 5000  # several chunks
    registry.reads.clear()
    assert len(seen(decide(records))) == 10_000
    assert len(registry.reads) == len(set(registry.reads))
    assert "/subjects/ads%2Fsite/versions/1?deleted=true" in registry.reads


@pytest.mark.parametrize(("limit", "size"), [("MAX_CACHED_ANSWERS", 2), ("MAX_CACHED_BYTES", 2500)])
def test_the_schema_that_was_used_longest_ago_is_forgotten(registry, monkeypatch, limit, size):
    monkeypatch.setattr(client, limit, size)
    for letter in "abc":
        registry.frame(letter * 1000)
    assert fetch(registry, [1, 2, 1, 3, 1, 2]) == [1, 2, 3, 2]


def test_an_unknown_id_is_asked_for_again_after_a_while(registry, monkeypatch):
    monkeypatch.setattr(client, "_UNKNOWN_FOR_S", -1)

    async def run():
        schemas = client.SchemaRegistry(registry.url, login_file=None)
        with pytest.raises(ValueError, match="unknown schema"):
            await schemas.schema("schemas/ids/1")
        registry.frame('"string"')
        assert (await schemas.schema("schemas/ids/1")).text == '"string"'
        await schemas.close()

    asyncio.run(run())


def test_schemas_past_a_limit_are_dead_letters(registry, decide):
    registry.register("leaf", {"schema": '"int"'})
    references = [{"name": str(n), "subject": "leaf", "version": 1} for n in range(201)]
    frames = [registry.frame('"int"', references=references), registry.frame(" " * (5 << 20))]
    found = causes(decide(frames))
    assert "over 200 others" in found[0]
    assert "over 4194304 bytes" in found[1]


@pytest.mark.parametrize(
    ("failure", "sentence"),
    [
        ("hang up", "cannot be reached"),
        ((500, {"error_code": 50001, "message": "Error in the backend"}), "HTTP 500"),
        ((429, b""), "HTTP 429"),
        ((403, {"error_code": 40301}), "refuses the login"),
        ((404, b"<html>No such page</html>"), "HTTP 404"),
        ((200, b"<html>Please sign in</html>"), "HTTP 200 and no schema"),
    ],
)
def test_a_registry_that_is_down_is_waited_for(registry, ads, caplog, failure, sentence):
    records = [ads.json(request("j")), ads.avro(request("a"))]
    registry.failure = failure
    said, decided = wait_out(registry, records, lambda: setattr(registry, "failure", None))
    assert f"schema registry at {registry.url}" in said
    assert sentence in said
    assert said in caplog.text
    assert [name for name, *_ in decided] == ["j", "a"]


@pytest.mark.parametrize(
    ("login", "header"), [(f"ads:{SECRET}", BASIC), (SECRET, f"Bearer {SECRET}")]
)
def test_a_login_from_the_environment(registry, ads, decide, monkeypatch, login, header):
    monkeypatch.setenv(REGISTRY_LOGIN_VARIABLE, login)
    registry.authorization = header
    assert seen(decide([ads.avro(request("a"))])) == [("a", "shop", "t")]


@pytest.mark.parametrize("wrong", [f"ads:old-{SECRET}", f"ads:{SECRET}\nsecond line"])
def test_a_login_file_can_be_mended_and_is_never_logged(registry, ads, tmp_path, caplog, wrong):
    caplog.set_level(logging.DEBUG)
    records, file = [ads.avro(request("a"))], tmp_path / "login"
    registry.authorization = BASIC
    file.write_text(wrong)
    said, decided = wait_out(
        registry,
        records,
        mend=lambda: file.write_text(f"\ufeffads:{SECRET}\r\n"),
        schema_registry_login_file=file,
    )
    assert "login" in said
    assert decided == [("a", "shop", "t")]
    assert SECRET not in caplog.text
    assert base64.b64encode(wrong.encode()).decode() not in caplog.text
