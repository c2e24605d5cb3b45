"""The kinds of input that a worker is measured on, and a worker of another revision."""

import subprocess
import tempfile
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.service.traffic import (
    REQUEST_FIELDS,
    REQUEST_SCHEMA,
    own_json,
    request_avro,
    request_json,
)
from stream_matcher.matching.plan import Plan
from tests.service.codecs.registry_server import RegistryServer

OWN = "our own JSON"


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    plan: Plan
    encode: Callable = own_json
    options: tuple[str, ...] = ()
    source: Path | None = None
    against: str | None = OWN
    least_ratio: float = 1


@contextmanager
def input_contenders(plan, revision):
    mapped = tuple(f"--field={name}={path}" for name, path in REQUEST_FIELDS.items())
    settings = replace(plan.market.settings, dedupe_ms=600_000)
    with_dedupe = replace(plan, market=replace(plan.market, settings=settings))
    with RegistryServer() as registry, tempfile.TemporaryDirectory() as folder:
        avro = request_avro(registry.frame(REQUEST_SCHEMA))
        with_registry = (*mapped, f"--schema-registry={registry.url}")
        entries = [
            Entry(OWN, plan, against=revision),
            Entry("mapped JSON", plan, encode=request_json, options=mapped, least_ratio=0.5),
            Entry("Avro", plan, encode=avro, options=with_registry, least_ratio=0.5),
            Entry("dedupe", with_dedupe, least_ratio=0.75),
        ]
        if revision:
            _check_out(revision, folder)
            entries.insert(0, Entry(revision, plan, source=Path(folder), against=None))
        yield entries


def _check_out(revision, folder):
    command = ["git", "archive", revision, "stream_matcher"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
