"""Moves spend from one plan's ledger to the next, by advertiser id.

A plain ledger counts matches alone, as its stored format has it. So money and totals wait in
accounts for as long as a plan's limits are plain.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from stream_matcher.market.limits import BUDGET, NO_START_MS, TOTAL_CAPACITY, TOTALS, UNLIMITED
from stream_matcher.market.model import Market
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.state.accounts import Account, Accounts, Departed
from stream_matcher.matching.state.ledger import SERIAL
from stream_matcher.numerics.arrays import Ints


def carry_spend(old: Engine, new: Engine) -> None:
    """Fill in what the new ledger has used. What it has no place for is kept beside it."""
    new.state.departed = _carry_matches(old, new)
    new.state.accounts = Accounts(_carry_money_and_totals(old, new))


def _carry_matches(old: Engine, new: Engine) -> Departed:
    """Fill in the period's matches and arrivals. Returns the matches that found no place."""
    ledger, was, serial = new.ledger, old.ledger, int(old.ledger.clock[SERIAL])
    market, old_market = new.plan.market, old.plan.market
    departed = old.state.departed
    spent = dict(departed.spent) if departed.serial == serial else {}
    # Names seldom change, and looking them all up would hold back a large market's decisions.
    if market.advertisers == old_market.advertisers:
        ledger.matches[:] = was.matches
    else:
        spent |= _by_name(old_market.advertisers, was.matches)
        for name in spent.keys() & market.advertiser_index.keys():
            ledger.matches[market.advertiser_index[name]] = spent[name]
    if market.types == old_market.types:
        ledger.arrived[:] = was.arrived
    else:
        for name, count in _by_name(old_market.types, was.arrived).items():
            if (index := market.find_type(name)) is not None:
                ledger.arrived[index] += count
    shared = min(len(ledger.value), len(was.value))
    ledger.value[:shared] = was.value[:shared]
    return Departed(serial, {n: spent[n] for n in spent if n not in market.advertiser_index})


def _carry_money_and_totals(old: Engine, new: Engine) -> dict[str, Account]:
    """Call it after `_carry_matches`. Returns the accounts that found no place."""
    market, serial = new.plan.market, int(old.ledger.clock[SERIAL])
    kept = old.state.accounts.by_advertiser
    accounts = {name: _as_of(account, serial) for name, account in kept.items()}
    accounts |= _accounts_in(old)
    if market.limits.is_plain:
        for name in accounts.keys() & market.advertiser_index.keys():  # it has no flight any more
            accounts[name] = Account(
                serial, accounts[name].matches, accounts[name].money, NO_START_MS, 0, 0
            )
    else:
        used = new.ledger.by_limit(new.ledger.used)
        unpriced = new.ledger.matches.copy()
        for name in accounts.keys() & market.advertiser_index.keys():
            account, index = accounts.pop(name), market.advertiser_index[name]
            unpriced[index] -= account.matches
            used[BUDGET, index] = account.money
            if account.start_ms == market.limits.start_ms[index]:
                used[TOTALS, index] = account.total_matches, account.total_money
        _price_at_their_dearest(unpriced, used[BUDGET], old.plan.market, market)
    return {name: a for name, a in accounts.items() if a.matches or a.start_ms != NO_START_MS}


def _as_of(account: Account, serial: int) -> Account:
    is_current = account.serial == serial
    return account if is_current else msgspec.structs.replace(account, matches=0, money=0)


def _accounts_in(engine: Engine) -> dict[str, Account]:
    market, ledger = engine.plan.market, engine.ledger
    if market.limits.is_plain:
        return {}
    used, serial = ledger.by_limit(ledger.used), int(ledger.clock[SERIAL])
    spenders = np.flatnonzero(used.any(axis=0))
    rows = np.insert(used, TOTAL_CAPACITY, market.limits.start_ms, axis=0).T[spenders].tolist()
    return {
        market.advertisers[n]: Account(serial, *row) for n, row in zip(spenders, rows, strict=True)
    }


def _price_at_their_dearest(matches: Ints, money: Ints, old: Market, new: Market) -> None:
    """A plain ledger counts no money, so its matches may each have cost the most."""
    for index in np.flatnonzero(matches > 0).tolist():
        was = old.advertiser_index.get(new.advertisers[index])
        weight = new.highest_weight[index] if was is None else old.highest_weight[was]
        cost = int(matches[index]) * int(cost_in_units(weight))
        money[index] = min(int(money[index]) + cost, UNLIMITED // 2)


def _by_name(names: Sequence[str], counts: Ints) -> dict[str, int]:
    used = np.flatnonzero(counts)
    return dict(zip(map(names.__getitem__, used.tolist()), counts[used].tolist(), strict=True))
