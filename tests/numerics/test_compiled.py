"""Cached machine code must be used while its sources stand, and never after they have changed."""

import importlib
import sys

import pytest

from stream_matcher.matching.loop.loop import decide_all
from stream_matcher.matching.rules import RULES
from stream_matcher.numerics.fingerprint import fingerprint

SOURCES = {
    "shop_limits": "FEE = 1\nUNUSED = 5\n",
    "shop_rates": "import numpy as np\nRATES = np.array([2, 3])\n",
    "shop_steps": """
from stream_matcher.numerics.compiled import inlined
from shop_limits import FEE

@inlined
def with_fee(amount, times=1):
    return amount + times * FEE

def never_called():
    return "unrelated"
""",
    "shop": """
import shop_rates
from shop_steps import with_fee
from stream_matcher.numerics.compiled import kernel

@kernel
def bill(amount):
    return with_fee(amount) * shop_rates.RATES[0]
""",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports `shop` anew, as another process would, after replacing some text in its sources."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def load(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("shop").bill

    yield load
    for name in SOURCES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("FEE = 1", "FEE = 2", 24),
        ("[2, 3]", "[4, 3]", 44),
        ("amount + times", "amount - times", 18),
        ("times=1", "times=3", 26),
    ],
    ids=["a constant", "an array read through its module", "a callee", "a default"],
)
def test_an_edit_in_another_file_takes_effect(load, old, new, result):
    assert load()(10) == 22
    assert load(old, new)(10) == result


@pytest.mark.parametrize(
    ("old", "new"),
    [("", ""), ("UNUSED = 5", "UNUSED = 6"), ("unrelated", "edited"), ("@", "# A comment.\n@")],
)
def test_an_unrelated_edit_compiles_nothing(load, old, new):
    load()(10)
    bill = load(old, new)
    assert bill(10) == 22
    assert bill.stats.cache_hits
    assert not bill.stats.cache_misses


def test_code_that_was_loaded_before_an_upgrade_is_not_stored_as_the_new_code(load):
    before, after = load(), load("FEE = 1", "FEE = 2")
    assert (before(10), after(10)) == (22, 24)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_written_anew(load, tmp_path, suffix):
    load()(10)
    (file,) = (tmp_path / "cache").glob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:10])
    assert load()(10) == 22
    bill = load()
    assert bill(10) == 22
    assert bill.stats.cache_hits


def test_it_works_where_the_cache_cannot_be_written(load, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert load()(10) == 22


@pytest.mark.parametrize(
    ("rule", "module", "constant"),
    [
        ("greedy", "matching.results", "COUNT_LATE"),
        ("greedy", "matching.loop.periods", "NO_PERIOD"),
        ("greedy", "numerics.prefetch", "_LINE_BYTES"),
        ("greedy", "numerics.prefetch", "_AS_DATA"),
        ("lists", "matching.rules.rla", "_LIST_STREAM"),
        ("ranking", "matching.rules.ranking", "_HIGHEST_FACTOR"),
    ],
)
def test_the_loops_key_covers_its_rule_and_its_constants(monkeypatch, rule, module, constant):
    before = fingerprint(decide_all, RULES[rule])
    monkeypatch.setattr(f"stream_matcher.{module}.{constant}", 99)
    assert fingerprint(decide_all, RULES[rule]) != before


def test_an_edit_to_one_rule_keeps_the_key_of_another(monkeypatch):
    before = fingerprint(decide_all, RULES["greedy"])
    monkeypatch.setattr("stream_matcher.matching.rules.ranking._HIGHEST_FACTOR", 99)
    assert fingerprint(decide_all, RULES["greedy"]) == before
