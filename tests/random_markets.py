"""Small markets of every kind, with idle types and paused advertisers among them."""

import numpy as np

from stream_matcher.market.model import build_market


def random_market(rng, size=10, weights="edge", chances="sure"):
    """`weights` and `chances` name what each depends on, if anything."""
    is_edge = rng.random(rng.integers(1, size + 1, 2)) < rng.uniform(0.2, 0.8)
    is_edge[0, 0] = True
    (advertisers, types), (u, v) = is_edge.shape, is_edge.nonzero()

    def values(owner):
        owners = {"advertiser": u, "type": v, "edge": np.arange(len(u))}.get(owner)
        return 1.0 if owners is None else rng.integers(1, 11, owners.max() + 1)[owners] / 10

    return build_market(
        name="random",
        advertisers=[f"a{i}" for i in range(advertisers)],
        types=[f"t{i}" for i in range(types)],
        edge_advertiser=u,
        edge_type=v,
        weight=values(weights),
        probability=values(chances),
        rate=rng.integers(0, 4, types),
        limits=rng.integers(0, 4, advertisers),
    )
