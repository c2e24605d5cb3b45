import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_matcher.errors import InputError
from stream_matcher.logs.mapping import READERS, event_mappings
from stream_matcher.market.events import Outcome
from stream_matcher.market.impressions import Impression
from stream_matcher.tables.cells.values import find, find_all

REQUEST = {"imp": [{"tag": "top"}, {"tag": 7}], "geo.country": "FR", "app": {"0": "x", "a.b": 1}}


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("imp.0.tag", "top"),
        ("imp.1.tag", 7),
        ("geo.country", "FR"),
        ("app.0", "x"),
        ("app.a.b", 1),
        ("imp.2.tag", None),
        ("imp.-1.tag", None),
        ("imp.0.tag.0", None),
        ("imp.tag", None),
    ],
)
def test_a_path_leads_through_objects_and_arrays(path, value):
    assert find(REQUEST, path) == value


STEPS = st.sampled_from(["a", "0", "a.0", "0.a"])
NESTED = st.recursive(
    st.none() | st.integers(0, 9) | st.just("text"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(STEPS, inner),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(NESTED, max_size=4), st.lists(STEPS, min_size=1, max_size=3).map(".".join))
def test_a_whole_batch_gives_what_its_records_give(records, path):
    assert find_all(records, path) == [find(record, path) for record in records]


@pytest.mark.parametrize(
    ("field", "spellings", "meaning"),
    [
        ("id", ["58", 58, 58.0, b"58"], "58"),
        ("id", [2**70], "1180591620717411303424"),
        ("period", [4, 4.0, "4", " 4 ", "4.0", b"4"], 4),
        ("period", [None, "", " "], None),
        ("success", [True, 1, 1.0, "true", "TRUE", "1", "yes", b"true"], True),
        ("success", [False, 0, "False", "0", "no"], False),
    ],
)
def test_spellings_of_one_value(field, spellings, meaning):
    for value in spellings:
        read = READERS[field](value)
        assert (read, type(read)) == (meaning, type(meaning))


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("id", [True, 1.5, 2.0**60, float("nan"), [], {}, "\ud800", b"\xff", "x" * 1025]),
        ("period", [True, 1.5, "soon", "nan", 1e99, 2**62 + 1, float("inf"), [3]]),
        ("time", [True, float("nan"), 10**400, {}]),
        ("success", [2, "", "perhaps", [True]]),
    ],
)
def test_values_that_mean_nothing(field, values):
    for value in values:
        with pytest.raises(ValueError, match=r"is not|has over"):
            READERS[field](value)


def test_impressions_and_outcomes_are_mapped_apart():
    impressions, outcomes = event_mappings(
        {"type": "imp.1.tag+os+geo.country", "time": "day+clock", "id": "", "outcome.id": "ref"},
        separator="|",
    )
    record = REQUEST | {"id": "own", "day": "2026-03-01", "clock": 9, "ref": 5, "success": 0}
    causes = {}
    assert impressions.events([record], causes) == [Impression("7||FR", time="2026-03-01 09:00")]
    assert outcomes.events([record, {"success": True}], causes)[0] == Outcome("5", False)
    assert list(causes) == [1]
    assert "--field outcome.id=PATH" in causes[1]


def test_outcomes_that_have_no_result_are_successes():
    _, clicks = event_mappings({"outcome.success": ""})
    assert clicks.events([{"id": "c", "success": False}], {}) == [Outcome("c", True)]


@pytest.mark.parametrize(
    "fields", [{"kind": "a"}, {"success": "a"}, {"type": ""}, {"type": "a+"}, {"id": "@header"}]
)
def test_an_unusable_option_is_refused(fields):
    with pytest.raises(InputError, match="--field"):
        event_mappings(fields)
