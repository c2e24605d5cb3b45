"""A mistake in a new policy is explained in our own words, with its place."""

from typing import NamedTuple

import numpy as np
import pytest

from stream_matcher import Matcher, plan
from stream_matcher.matching.rule import NO_EDGE
from stream_matcher.numerics.compiled import inlined
from stream_matcher.planning.planner import POLICIES
from stream_matcher.planning.policy import Policy
from stream_matcher.registry import REGISTERED, PolicyError, load_policy
from tests.planning.graphs import market_of


class Fields(NamedTuple):
    table: object = 0


def rule_with(table=0, **methods):
    return type("Toy", (Fields,), methods)(table)


def declines(self, graph, room, rule_state, arrival):
    return NO_EDGE


@pytest.fixture
def planned(monkeypatch):
    def planned(rule, kind=None):
        monkeypatch.setitem(POLICIES, "toy", Policy(guide=lambda *_: rule, rule=kind or type(rule)))
        return plan(market_of([0, 0], [0, 1]), "toy")

    return planned


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ((1, 2), "must be a NamedTuple"),
        (rule_with(), r"Toy needs a method propose\(self, graph, room, rule_state, arrival\)"),
        (rule_with(propose=lambda self, arrival: 0), "needs a method propose"),
        (rule_with(propose=declines, prefetch=declines), "needs a method prefetch"),
        (rule_with(propose=declines, state_size=lambda self: 1), "needs a method resume"),
        (rule_with([1, 2], propose=declines), r"Toy.table must be .* not \[1, 2\]"),
        (rule_with(np.array(["a"]), propose=declines), "not an array of <U1"),
        (rule_with(np.inf, propose=declines), "not inf"),
        (rule_with(np.float32(1), propose=declines), "not np.float32"),
    ],
)
def test_a_rule_of_the_wrong_shape(planned, rule, message):
    with pytest.raises(PolicyError, match=message):
        planned(rule)


def test_a_guide_that_returns_no_rule(planned):
    with pytest.raises(PolicyError, match="guide of policy toy must return a Fields, not a None"):
        planned(None, Fields)


def unmarked(edge):
    return edge


@inlined
def misspells(graph):
    return graph.advertizer[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda self, graph, room, state, arrival: len(np.zeros(3)), "it allocates memory"),
        (lambda self, graph, room, state, arrival: unmarked(0), "'unmarked'(?s:.*)@inlined"),
        (lambda self, graph, room, state, arrival: misspells(graph), "attribute 'advertizer'"),
        (lambda self, graph, room, state, arrival: room[0.5], "compiled: Unsupported array index"),
        (lambda self, graph, room, state, arrival: arrival + 1, "types do not fit: add"),
        (lambda self, graph, room, state, arrival: 0 if room[0] else None, "on every path"),
    ],
)
def test_a_method_that_cannot_be_compiled(planned, propose, message):
    with pytest.raises(PolicyError, match=rf"faulty_policies.py, line \d+: .*{message}") as error:
        planned(rule_with(propose=propose))
    assert len(str(error.value).splitlines()) <= 2


@pytest.mark.slow
def test_an_edge_of_another_type_is_never_matched(planned):
    matcher = Matcher(planned(rule_with(propose=lambda self, graph, room, state, arrival: 0)))
    with pytest.raises(PolicyError, match="an edge of the arriving type"):
        matcher.decide("v-1")
    assert matcher.decide("v-0").status == "matched"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("stream_matcher.planning.policies.toy:TOY", "No module named"),
        ("stream_matcher.planning.policies.sm:TOY", "no attribute 'TOY'"),
        ("stream_matcher.planning.policies.sm", "no Policy.*'module:NAME'"),
    ],
)
def test_a_wrong_registration(monkeypatch, entry, message):
    monkeypatch.setitem(REGISTERED, "toy", entry)
    with pytest.raises(PolicyError, match=f"registry has .* for the policy 'toy'.*{message}"):
        load_policy("toy")
