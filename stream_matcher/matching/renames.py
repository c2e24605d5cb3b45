"""Tells which of a plan's new ids are old advertisers under another name."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from stream_matcher.market.limits import NO_END_MS, NO_START_MS
from stream_matcher.market.model import Market
from stream_matcher.matching.state.accounts import Account
from stream_matcher.times.grammar import format_time

AccountsById = Mapping[str, Sequence[Account]]

_WITHOUT_OFFSET = slice(len("2026-01-01T00:00:00"))


def find_renames(
    market: Market,
    newcomers: Collection[str],
    accounts: AccountsById,
    departed: Mapping[str, int],
    now_ms: int,
) -> dict[str, str]:
    """The old id of each newcomer that has one.

    That is an id which has left the plan while its flight runs, if the two differ only in case or
    spaces or their rows are otherwise the same. Or it is the id that the newcomer's own flight went
    on under. Of several, it is the one that has spent most. `departed` has the period's matches of
    the ids that left.
    """
    if not newcomers:
        return {}
    left = {
        name: [each for each in accounts.get(name, ()) if each.heir is None]
        for name in (accounts.keys() | departed.keys()) - market.advertiser_index.keys()
    }
    spend = {name: (*_spend(own), departed.get(name, 0)) for name, own in left.items()}
    largest: dict[str | int | None, str] = {}  # by each thing that two ids can have in common
    for name in sorted(left, key=lambda name: (spend[name], name)):
        rows = [each.row for each in left[name] if each.lasts_past(now_ms)]
        if rows or (name in departed and not accounts.get(name)):  # a plain market keeps no account
            largest |= dict.fromkeys([_folded(name), *rows], name)
    renames = {}
    for name, row in digest_rows(market, newcomers if left else ()).items():
        dates = market.limits.dates(market.advertiser_index[name])
        own = [each for each in accounts.get(name, ()) if each.overlaps(*dates)]
        if any(each.is_flight and each.heir is None for each in own):
            continue  # it only comes back
        heirs = [heir for heir in _heirs(name, accounts) if own and left.get(heir)]
        alike = largest.get(_folded(name)), largest.get(row), *heirs
        if fitting := [old for old in alike if old and spend[old] >= _spend(own)]:
            renames[name] = max(fitting, key=spend.__getitem__)
    return renames


def digest_rows(market: Market, names: Collection[str]) -> dict[str, int]:
    """64 bits for all that the sheet says of each, but its id. Accounts store them.

    They stay the same if the market gains an attribute or a timezone.
    """
    indices = sorted(map(market.advertiser_index.__getitem__, names))
    takes: defaultdict[int, list[bytes]] = defaultdict(list)
    for index, *terms in _rules(market, indices) if indices else ():
        takes[index].append(msgspec.json.encode(terms))
    limits, zone, digests = market.limits, market.settings.timezone, {}
    for index in indices:
        dates = [
            format_time(ms, zone)[_WITHOUT_OFFSET] if NO_START_MS < ms < NO_END_MS else None
            for ms in limits.dates(index)
        ]
        row = limits.full[:, index].tolist(), dates, sorted(takes[index])
        digests[market.advertisers[index]] = xxh3_64_intdigest(msgspec.json.encode(row))
    return digests


def _rules(market: Market, advertisers: list[int]) -> Iterator[tuple[int, object, float, float]]:
    """Each of their rules, or else edges: its advertiser, what it takes, and at what price."""
    targeting = market.targeting
    owners = targeting.advertiser if targeting else market.edge_advertiser
    rows = np.flatnonzero(np.isin(owners, advertisers))
    takes: list[object] = [
        sorted(
            (attribute, str(condition))
            for attribute, condition in zip(
                targeting.attributes, targeting.conditions[row], strict=True
            )
            if condition.values
        )
        if targeting
        else market.types[market.edge_type[row]]
        for row in rows.tolist()
    ]
    weight, probability = (targeting or market).weight, (targeting or market).probability
    return zip(
        owners[rows].tolist(), takes, weight[rows].tolist(), probability[rows].tolist(), strict=True
    )


def _heirs(name: str, accounts: AccountsById) -> list[str]:
    """The id that it was renamed to, the one that this was renamed to, and so on."""
    line = [name]
    while heirs := [a.heir for a in accounts.get(line[-1], ()) if a.heir and a.heir not in line]:
        line.append(heirs[-1])
    return line[1:]


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


def _spend(accounts: Sequence[Account]) -> tuple[int, ...]:
    """Of the flight that has spent most, and then in the period."""
    figures = ((a.total_money, a.total_matches, a.money, a.matches) for a in accounts)
    return max(figures, default=(0, 0, 0, 0))
