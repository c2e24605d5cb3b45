"""Random draws as pure functions, so that recovery needs no generator state."""

import numpy as np

from stream_matcher.numerics.compiled import inlined

OUTCOME_STREAM = 0
TIE_STREAM = 1
RULE_STREAM = 2  # a rule numbers its own streams from here


@inlined
def period_key(seed: int, period: int) -> np.uint64:
    """The root of all draws in one period of one plan."""
    return _mix(_mix(np.uint64(seed) + np.uint64(1)) + np.uint64(period))


@inlined
def draw(key: np.uint64, stream: int, index: int) -> float:
    """A uniform number in [0, 1), independent for each key, stream and index."""
    counter = (np.uint64(index) << np.uint64(5)) + np.uint64(stream)
    bits = _mix(key + counter * np.uint64(0x9E3779B97F4A7C15))
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
