"""Moves spend from one plan's ledger to the next. Publishing never erases it.

Where a row keeps its id and its dates, its spend is copied. For any other, the old ledger closes an
account, and the new row takes over each of its advertiser's accounts that it overlaps. What nobody
takes is kept beside the ledger, so that a rollback finds it again.

A plain ledger counts matches alone, as its stored format has it. So money and totals wait in
accounts for as long as a plan's limits are plain.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from msgspec.structs import replace

from stream_matcher.market.limits import (
    BUDGET,
    CAPACITY,
    KINDS,
    TOTAL_BUDGET,
    TOTAL_CAPACITY,
    TOTALS,
    UNKNOWN_SPEND,
)
from stream_matcher.market.money import cost_in_units
from stream_matcher.matching.loop.engine import Engine
from stream_matcher.matching.renames import digest_rows, find_renames
from stream_matcher.matching.state.accounts import Account, Accounts, Departed
from stream_matcher.matching.state.offers import Offer
from stream_matcher.numerics.arrays import Ints
from stream_matcher.times.grammar import DAY_MS

KEPT_AFTER_END_MS = 35 * DAY_MS

_MOST_WARNINGS = 20
_NAMES_IN_WARNING = 5


@dataclass
class Handover:
    """What a switch of plans made of the advertisers, and what their users should know of that."""

    renamed: dict[str, str] = field(default_factory=dict)  # the old id of each new one
    renewed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def carry_spend(old: Engine, new: Engine, now_ms: int = 0) -> Handover:
    """Fill in the new state's spend, accounts and offers, and leave the old state as it is.

    The market's own clock decides. A later `now_ms` only spares the warnings that it outdates.
    """
    return _CarryOver(old, new).run(now_ms)


class _CarryOver:
    def __init__(self, old: Engine, new: Engine) -> None:
        self._old, self._new = old, new
        self._old_market, self._market = old.plan.market, new.plan.market
        self._serial, self._now_ms = old.serial, old.period_start_ms or 0
        self._spent = new.ledger.spent
        self._accounts: defaultdict[str, list[Account]] = defaultdict(list)
        self._taken: set[tuple[str, int | None]] = set()  # flights that went into the new ledger
        self._handover = Handover()
        # Names seldom change, and looking them all up would hold back a large market's decisions.
        names = self._market.advertisers
        self._old_index = np.arange(len(names))
        if names != self._old_market.advertisers:
            self._old_index = np.array(
                [self._old_market.advertiser_index.get(n, -1) for n in names]
            )
        comers = (names[index] for index in np.flatnonzero(self._old_index < 0).tolist())
        # An id that `adjust` has set is never a rename.
        self._newcomers = [name for name in comers if name not in old.state.adjustments.waiting]

    def run(self, now_ms: int) -> Handover:
        self._carry_arrivals()
        departed = self._carry_matches()
        closing, opening = self._copy_unchanged_rows()
        self._close_accounts(closing)
        self._follow_renames(departed)
        self._warn_of_swaps(closing, departed)
        for index in () if self._market.limits.is_plain else opening:
            self._take_over(index, max(now_ms, self._now_ms))

        state, handover = self._new.state, self._handover
        state.departed, state.offers = Departed(self._serial, departed), self._old.state.offers
        kept = {n: list(filter(self._is_worth_keeping, own)) for n, own in self._accounts.items()}
        state.accounts = Accounts({name: own for name, own in kept.items() if own})
        if closing or opening:
            heirs = {old: new for new, old in handover.renamed.items()}
            state.offers = state.offers.moved(heirs, partial(self._flight_of, closing))
        if (more := len(handover.warnings) - _MOST_WARNINGS) > 0:
            handover.warnings[_MOST_WARNINGS:] = [f"and {more:,} more like these"]
        return handover

    def _carry_arrivals(self) -> None:
        ledger, was = self._new.ledger, self._old.ledger
        if self._market.types == self._old_market.types:
            ledger.arrived[:] = was.arrived
        else:
            for name, count in _by_name(self._old_market.types, was.arrived).items():
                if (index := self._market.find_type(name)) is not None:
                    ledger.arrived[index] += count
        shared = min(len(ledger.value), len(was.value))
        ledger.value[:shared] = was.value[:shared]

    def _carry_matches(self) -> dict[str, int]:
        """Fill in the period's matches. Returns those that found no place."""
        matches, departed = self._new.ledger.matches, self._old.state.departed
        spent = dict(departed.spent) if departed.serial == self._serial else {}
        if self._market.advertisers == self._old_market.advertisers:
            matches[:] = self._old.ledger.matches
            return spent
        spent |= _by_name(self._old_market.advertisers, self._old.ledger.matches)
        for name in spent.keys() & self._market.advertiser_index.keys():
            matches[self._market.advertiser_index[name]] = spent.pop(name)
        return spent

    def _copy_unchanged_rows(self) -> tuple[dict[str, int], list[int]]:
        """Returns the others: those of the old plan by id, and those of the new, as indices."""
        was, limits, old_index = self._old_market.limits, self._market.limits, self._old_index
        is_same = (old_index >= 0) & (was.is_plain == limits.is_plain)
        is_same &= was.start_ms[old_index] == limits.start_ms
        is_same &= was.end_ms[old_index] == limits.end_ms
        if is_same.any():
            self._spent[:, is_same] = self._old.ledger.spent[:, old_index[is_same]]
        is_closing = np.ones(len(was.start_ms), bool)
        is_closing[old_index[is_same]] = False
        closing = {self._old_market.advertisers[n]: n for n in np.flatnonzero(is_closing).tolist()}
        return closing, np.flatnonzero(~is_same).tolist()

    def _close_accounts(self, closing: dict[str, int]) -> None:
        """Gather them with the accounts that were kept."""
        for name, kept in self._old.state.accounts.by_advertiser.items():
            copies = (replace(a) if a.serial == self._serial else _past(a) for a in kept)
            self._accounts[name] = list(filter(self._is_worth_keeping, copies))
        limits, used = self._old_market.limits, self._old.ledger.spent
        rows = digest_rows(
            self._old_market, closing if self._newcomers or not limits.is_plain else ()
        )
        for name, index in closing.items():
            spent = [0] * len(KINDS) if limits.is_plain else used[:, index].tolist()
            start_ms, end_ms = limits.dates(index)
            account = Account(
                serial=self._serial,
                matches=spent[CAPACITY],
                money=spent[BUDGET],
                start_ms=start_ms,
                total_matches=spent[TOTAL_CAPACITY],
                total_money=spent[TOTAL_BUDGET],
                end_ms=end_ms,
                total_capacity=int(limits.full[TOTAL_CAPACITY, index]),
                total_budget=int(limits.full[TOTAL_BUDGET, index]),
                row=rows.get(name),
            )
            self._accounts[name].append(account)

    def _follow_renames(self, departed: dict[str, int]) -> None:
        """A new id gets copies. So the old one loses nothing, if it was no rename after all."""
        accounts, matches, handover = self._accounts, self._new.ledger.matches, self._handover
        renamed = find_renames(self._market, self._newcomers, accounts, departed, self._now_ms)
        for new, old in renamed.items():
            copies = [replace(each, heir=None) for each in accounts[old]]
            others = [_past(own) for own in accounts[new] if not any(map(own.clashes, copies))]
            accounts[new] = others + copies
            accounts[old] = [replace(each, heir=new) for each in accounts[old]]
            index = self._market.advertiser_index[new]
            matches[index] = max(matches[index], departed.get(old, 0))
            handover.warnings.append(
                f"{new!r} is taken for {old!r} under a new name, and keeps its spend. If it is "
                "another campaign, set its spend with `stream-matcher adjust --lower`"
            )
        handover.renamed = renamed

    def _warn_of_swaps(self, closing: dict[str, int], departed: dict[str, int]) -> None:
        """A row that is renamed and edited at once cannot be told from a new one."""
        renamed = self._handover.renamed
        spenders = [
            name
            for name in sorted(closing.keys() - renamed.values())
            if name not in self._market.advertiser_index
            and (name in departed or any(_totals(self._accounts[name][-1])))
        ]
        if spenders and (comers := [name for name in self._newcomers if name not in renamed]):
            self._handover.warnings.append(
                f"the plan drops {_some(spenders)}, with spend, and adds {_some(comers)}. If that "
                "is a rename, set the new id's spend with `stream-matcher adjust`"
            )

    def _take_over(self, index: int, now_ms: int) -> None:
        """Open a row of the new ledger with its advertiser's accounts."""
        name, dates = self._market.advertisers[index], self._market.limits.dates(index)
        own = self._accounts[name]
        self._price_period(index, own)
        taken = [each for each in own if each.overlaps(*dates)]
        kept = [_past(a) for a in own if a.is_flight and a.end_ms and not a.overlaps(*dates)]
        spent = list(map(_totals, taken))
        if self._market.limits.has_flight[index]:
            if taken:  # a flight that lost its dates for a while has gone on spending
                spent += [_totals(each) for each in own if not each.is_flight]
            elif dates[0] < self._old.state.adjustments.lost_ms:
                spent = [(UNKNOWN_SPEND, UNKNOWN_SPEND)]
            elif any(each.is_flight for each in own):
                self._note_renewal(name, own[-1], now_ms)
        for kind, amounts in zip(self._spent[TOTALS], zip(*spent, strict=True), strict=False):
            kind[index] = min(sum(amounts), UNKNOWN_SPEND)
        self._taken.update((name, each.start_ms) for each in taken)
        self._accounts[name] = kept

    def _price_period(self, index: int, own: list[Account]) -> None:
        """A plain ledger counts no money, so its matches may each have cost the most."""
        money = sum(each.money for each in own)
        if (unpriced := int(self._new.ledger.matches[index]) - sum(a.matches for a in own)) > 0:
            was = self._old_index[index]
            market, place = (self._old_market, was) if was >= 0 else (self._market, index)
            money += unpriced * int(cost_in_units(market.highest_weight[place]))
        self._spent[BUDGET, index] = min(money, UNKNOWN_SPEND)

    def _note_renewal(self, name: str, latest: Account, now_ms: int) -> None:
        self._handover.renewed.append(name)
        if latest.is_flight and latest.start_ms <= now_ms and latest.lasts_past(now_ms):
            self._handover.warnings.append(
                f"the new flight of {name!r} starts from zero, and cuts short the one that is "
                "running. Publish the old dates again to go on with that one"
            )

    def _flight_of(self, closing: dict[str, int], offer: Offer, advertiser: str) -> int | None:
        """Its `flight_ms` from now on, when it belongs to that id."""
        start_ms, limits = offer.flight_ms, self._old_market.limits
        if start_ms is None and not limits.is_plain and offer.advertiser in closing:
            start_ms, _ = limits.dates(closing[offer.advertiser])
        return None if (advertiser, start_ms) in self._taken else start_ms

    def _is_worth_keeping(self, account: Account) -> bool:
        is_recent = account.is_flight and account.lasts_past(self._now_ms - KEPT_AFTER_END_MS)
        return is_recent or account.matches > 0


def _totals(account: Account) -> tuple[int, int]:
    return account.total_matches, account.total_money


def _past(account: Account) -> Account:
    """A copy with no spend in the open period."""
    return replace(account, matches=0, money=0)


def _some(names: list[str]) -> str:
    more = len(names) - _NAMES_IN_WARNING
    return ", ".join(map(repr, names[:_NAMES_IN_WARNING])) + f" and {more:,} more" * (more > 0)


def _by_name(names: Sequence[str], counts: Ints) -> dict[str, int]:
    used = np.flatnonzero(counts)
    return dict(zip(map(names.__getitem__, used.tolist()), counts[used].tolist(), strict=True))
