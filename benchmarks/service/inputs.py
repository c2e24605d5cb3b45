"""The kinds of input that a worker is measured on, and a worker of another revision."""

import json
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.service.traffic import (
    REQUEST_FIELDS,
    REQUEST_SCHEMA,
    Traffic,
    own_json,
    request_avro,
    request_json,
)
from benchmarks.service.turns import Entry
from stream_matcher import plan as make_plan
from stream_matcher.evaluation.generate import publisher
from stream_matcher.market.limits import Limits
from stream_matcher.market.money import budget_in_units, in_currency
from tests.service.formats.codecs.registry_server import RegistryServer

OWN, CAMPAIGNS = "our own JSON", "rules and budgets"


def worker(name, plan, *, against=OWN, encode=own_json, key_by_user=False, **launch):
    traffic = Traffic(plan.market, encode=encode, key_by_user=key_by_user)
    return Entry(
        name, lambda contender: contender.start_workers([plan], **launch), traffic, against
    )


@contextmanager
def input_entries(plan, revision):
    mapped = tuple(f"--field={name}={path}" for name, path in REQUEST_FIELDS.items())
    settings = replace(plan.market.settings, dedupe_ms=600_000)
    with RegistryServer() as registry, tempfile.TemporaryDirectory() as folder:
        avro = request_avro(registry.frame(REQUEST_SCHEMA))
        entries = [
            worker(OWN, plan, against=revision),
            worker("mapped JSON", plan, encode=request_json, options=mapped),
            worker(
                "Avro", plan, encode=avro, options=(*mapped, f"--schema-registry={registry.url}")
            ),
            worker("dedupe", replace(plan, market=replace(plan.market, settings=settings))),
            _campaigns(CAMPAIGNS, against=OWN),
        ]
        if revision:
            _check_out(revision, folder)
            entries.insert(0, worker(revision, plan, against=None, source=Path(folder)))
            entries.append(_campaigns(f"{revision} with those", CAMPAIGNS, source=Path(folder)))
        yield entries


def _campaigns(name, against, **launch):
    """Thirty campaigns with rules, whose totals are turned into budgets for numbered periods."""
    market, rates = publisher()
    attributes = market.settings.attributes
    budget = budget_in_units(in_currency(market.limits.totals[1]) / 10)
    limits = Limits.of(len(budget), market.capacity, budget=budget)
    market = replace(market, limits=limits, settings=replace(market.settings, period_ms=None))
    fields = {
        kind: json.dumps(dict(zip(attributes, kind.split("/"), strict=True))) for kind in rates
    }

    def encode(number, name, kind, period):
        own = f'"id": "{number}", "market": "{name}", "period": {period}'
        return f"{{{own}, {fields[kind][1:]}".encode()

    traffic = Traffic(
        replace(market, types=tuple(rates), rate=np.array([*rates.values()])), encode=encode
    )
    return replace(worker(name, make_plan(market), against=against, **launch), traffic=traffic)


def _check_out(revision, folder):
    command = ["git", "archive", revision, "stream_matcher"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
