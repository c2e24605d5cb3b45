"""Keeps the fuzz targets working between runs of `make fuzz`. It needs no Atheris."""

import random

import pytest

from tests.fuzz import targets


def damaged(seed, rng):
    start = rng.randrange(len(seed) + 1)
    return seed[:start] + rng.randbytes(rng.randrange(3)) + seed[start + rng.randrange(3) :]


@pytest.mark.parametrize("name", targets.NAMES)
def test_a_target_accepts_its_seeds_and_survives_their_damage(name):
    target, rng = targets.load(name), random.Random(0)
    seeds = list(target.seeds())
    assert [seed for seed in seeds if not target.run(seed)] == []
    accepted = [target.run(damaged(rng.choice(seeds), rng)) for _ in range(300)]
    assert not all(accepted)
