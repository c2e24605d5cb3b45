"""The Python API as the first release documented it. It may gain things, and never lose any."""

import inspect
import pickle
import re
import subprocess
import sys

import pytest

import stream_matcher
from stream_matcher import Decision, InputError, Market, Matcher, Plan, estimate, plan, replay
from tests.support import ROOT

NEWS = ROOT / "examples" / "news"


def released_read(
    path,
    *,
    encoding=None,
    delimiter=None,
    decimal=None,
    columns=None,
    type_separator="/",
    no_header=False,
    sheet=None,
    percent=None,
    dates=None,
): ...


RELEASED_CALLS = {
    Market.read: released_read,
    plan: lambda market, policy="auto", seed=0, backfill=False: None,
    Plan.read: lambda path: None,
    Plan.write: lambda self, path: None,
    Matcher: lambda plan: None,
    Matcher.decide: lambda self, type, *, id=None, time=None, period=None: None,
    Matcher.switch: lambda self, plan: None,
}
REQUIRED = inspect.Parameter.empty
for_each_call = pytest.mark.parametrize("call", RELEASED_CALLS, ids=lambda call: call.__qualname__)


def parameters(call):
    return [(p.name, p.kind, p.default) for p in inspect.signature(call).parameters.values()]


@pytest.fixture(scope="module")
def made():
    return plan(Market.read(NEWS), policy="sm", seed=1)


def test_the_public_names():
    classes = ["Decision", "InputError", "Market", "Matcher", "Plan"]
    assert stream_matcher.__all__ == [*classes, "estimate", "plan", "replay"]
    assert set(stream_matcher.__all__) <= set(dir(stream_matcher))
    assert issubclass(InputError, ValueError)


@for_each_call
def test_a_call_takes_what_it_took_and_needs_nothing_more(call):
    released, now = parameters(RELEASED_CALLS[call]), parameters(call)
    for (name, kind, default), kept in zip(released, now[: len(released)], strict=True):
        assert (name, kind) == kept[:2]
        assert default in (REQUIRED, kept[2])
    for _, kind, default in now[len(released) :]:
        assert default is not REQUIRED or kind is inspect.Parameter.VAR_KEYWORD


@pytest.mark.parametrize("call", [*RELEASED_CALLS, Market.from_rows, estimate, replay])
def test_a_docstring_describes_each_argument(call):
    described = re.findall(r"^    \**(\w+): ", inspect.getdoc(call), re.MULTILINE)
    assert {name for name, _, _ in parameters(call)} - {"self"} <= set(described)


def test_markets_and_plans_have_their_attributes(made):
    market = made.market
    assert (type(market), type(made)) == (Market, Plan)
    assert (market.name, market.advertisers[0]) == ("news", "airline")
    assert market.capacity.shape == (len(market.advertisers),)
    assert market.rate.shape == (len(market.types),)
    assert made.policy == "sm"
    assert made.lp_value > 0
    assert made.guarantee == made.floor == pytest.approx(0.632, abs=0.001)
    assert re.fullmatch("[0-9a-f]{12}", made.hash)


def test_a_decision_has_its_fields(made):
    decision = Matcher(made).decide("other", id="a", time="2026-03-01T09:30:10Z")
    assert decision == Decision(
        id="a",
        market="news",
        type="other",
        period="2026-03-01T09:30:00Z",
        position=0,
        status="unmatched",
        advertiser=None,
        value=0.0,
        plan=made.hash,
        reason="unknown_type",
    )


def test_a_plan_is_the_same_after_a_file_or_a_pickle(made, tmp_path):
    made.write(tmp_path / "news.plan")
    for copy in Plan.read(str(tmp_path / "news.plan")), pickle.loads(pickle.dumps(made)):
        assert (type(copy), type(copy.market), copy.hash) == (Plan, Market, made.hash)
        assert plan(copy.market, policy="sm", seed=1).hash == made.hash


def test_the_api_loads_no_kafka_client_and_no_data_frames():
    program = (
        "import sys; from stream_matcher import Market, Matcher, plan;"
        "print({'faust', 'aiokafka', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
