"""A slow and obvious model of the trading rules: one command at a time, on lists and Fractions.

It is the oracle for the engine, so it imports none of it. Locked and expected amounts are never
stored: they are added up from the open orders whenever they are needed.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from fractions import Fraction

from tests.model.orders import Order, Terms
from tests.model.walk import Walk

__all__ = ["LARGEST_AMOUNT", "Asset", "Model", "Order", "Refused", "Terms", "power_of_ten_from"]

LARGEST_AMOUNT = 2**256 - 1


class Refused(Exception):
    """Where several reasons apply, the engine may name any."""

    def __init__(self, reasons):
        super().__init__(reasons)
        self.reasons = set(reasons)


def refuse_if(**conditions):
    if reasons := [reason for reason, holds in conditions.items() if holds]:
        raise Refused(reasons)


@dataclass
class Asset:
    decimals: int = 0
    ref: Fraction = Fraction(100)
    admin: str = ""
    whitelisting: bool = False
    globally_frozen: bool = False


@dataclass
class Pair:
    """The state that both books share. Prices have the denom that sorts first as their base."""

    state: str = "TRADING"
    band_bps: int = 0
    last: Fraction | None = None
    reference: Fraction | None = None


@dataclass
class Model:
    assets: dict[str, Asset]
    reserve: tuple[str, int] = ("ucore", 0)
    max_orders: int = 100
    halted: bool = False
    opened_markets_only: bool = False
    # A pair's key is the set of its two denoms.
    pairs: dict = field(default_factory=lambda: defaultdict(Pair))
    # `markets` maps (base, quote) to (tick, step), and `fees` a pair to (maker, taker) bps.
    markets: dict = field(default_factory=dict)
    fees: dict = field(default_factory=dict)
    height: int = 0
    now: int = 0
    # These counters are keyed by (account, denom).
    totals: Counter = field(default_factory=Counter)
    frozen: Counter = field(default_factory=Counter)
    limits: Counter = field(default_factory=Counter)
    carries: Counter = field(default_factory=Counter)
    references: dict = field(default_factory=dict)
    # Orders are keyed by (account, id), and kept in time priority.
    orders: dict = field(default_factory=dict)
    # This counts events that no reply shows, so that tests can check their coverage.
    seen: Counter = field(default_factory=Counter)

    def open_orders(self, account=None):
        found = [order for order in self.orders.values() if order.is_live()]
        return [order for order in found if account in (None, order.terms.account)]

    def orders_of(self, *denoms):
        return [o for o in self.open_orders() if {o.terms.base, o.terms.quote} == {*denoms}]

    def pair(self, base, quote):
        return self.pairs[frozenset((base, quote))]

    def last_price(self, base, quote):
        return oriented(base, quote, self.pair(base, quote).last)

    def locked(self, account, denom):
        mine = self.open_orders(account)
        funds = sum(order.locked for order in mine if order.terms.spent == denom)
        return funds + sum(order.reserve[1] for order in mine if order.reserve[0] == denom)

    def expected(self, account, denom):
        mine = self.open_orders(account) if self.assets[denom].whitelisting else []
        return sum(order.expected for order in mine if order.terms.gained == denom)

    def available(self, account, denom):
        key = (account, denom)
        return max(0, self.totals[key] - self.locked(*key) - self.frozen[key])

    def over_limit(self, account, denom, more):
        asset, key = self.assets[denom], (account, denom)
        bound = asset.whitelisting and account != asset.admin
        return bound and self.totals[key] + self.expected(*key) + more > self.limits[key]

    def supply(self, denom):
        return sum(amount for (_, held), amount in self.totals.items() if held == denom)

    def grid(self, base, quote):
        if (base, quote) in self.markets:
            return self.markets[base, quote]
        base_ref, quote_ref = self.assets[base].ref, self.assets[quote].ref
        tick = power_of_ten_from(quote_ref / base_ref) / 10**6
        return tick, max(1, power_of_ten_from(base_ref) // 100)

    # Controls

    def set_frozen(self, account, denom, amount):
        self.frozen[account, denom] = amount

    def set_limit(self, account, denom, amount):
        self.limits[account, denom] = amount

    def set_fees(self, base, quote, maker_bps, taker_bps):
        self.fees[frozenset((base, quote))] = (maker_bps, taker_bps)

    def update_params(self, changes):
        self.max_orders = changes.get("max_orders_per_denom", self.max_orders)
        self.halted = changes.get("halted", self.halted)
        self.opened_markets_only = changes.get("opened_markets_only", self.opened_markets_only)
        if "reserve_denom" in changes:
            self.reserve = (changes["reserve_denom"], int(changes["reserve_amount"]))

    def update_asset(self, denom, changes):
        asset = self.assets[denom]
        asset.ref = Fraction(changes.get("unified_ref_amount", asset.ref))
        asset.globally_frozen = changes.get("globally_frozen", asset.globally_frozen)

    def open_market(self, lots):
        book = (lots.base, lots.quote)
        refuse_if(ALREADY_EXISTS=book in self.markets or book[::-1] in self.markets)
        self._set_grid(lots)

    def update_market(self, base, quote, state=None, band_bps=None, reference=None, lots=None):
        refuse_if(NOT_FOUND=lots and (base, quote) not in self.markets)
        pair = self.pair(base, quote)
        pair.state = state or pair.state
        pair.band_bps = pair.band_bps if band_bps is None else band_bps
        pair.reference = oriented(base, quote, reference) or pair.reference
        if lots:
            self._set_grid(lots)
        for order in self.orders_of(base, quote) if state == "CLOSED" else ():
            order.status = "canceled"
            self.seen["event", "closing"] += 1

    def _set_grid(self, lots):
        book, step = (lots.base, lots.quote), lots.base_lot_size
        whole_base = 10 ** self.assets[lots.base].decimals
        tick = Fraction(int(lots.tick_size) * lots.quote_lot_size, whole_base)
        self.markets[book] = (tick, step)
        for order in self.orders_of(*book):
            terms, waits = order.terms, order.status == "waiting"
            prices = (order.price, terms.stop_price if waits else 0)
            sizes = (order.quantity, order.remaining, order.shown, terms.display_quantity)
            off = any(price % tick for price in prices) or any(size % step for size in sizes)
            if off or terms.base != lots.base:
                order.status = "canceled"
                self.seen["event", "misfit"] += 1

    # Transfers

    def deposit(self, account, denom, amount, reference):
        if not self._repeats(account, reference, ("deposit", denom, amount)):
            refuse_if(
                WHITELIST_LIMIT=self.over_limit(account, denom, amount),
                INVALID_INPUT=self.supply(denom) + amount > LARGEST_AMOUNT,
            )
            self.references[account, reference] = ("deposit", denom, amount)
            self.totals[account, denom] += amount

    def withdraw(self, account, denom, amount, reference):
        if not self._repeats(account, reference, ("withdrawal", denom, amount)):
            refuse_if(
                TRADING_RESTRICTED=self.assets[denom].globally_frozen,
                INSUFFICIENT_FUNDS=amount > self.available(account, denom),
            )
            self.references[account, reference] = ("withdrawal", denom, amount)
            self.totals[account, denom] -= amount

    def clawback(self, account, denom, amount, reference):
        if not self._repeats(account, reference, ("clawback", denom, amount)):
            unlocked = self.totals[account, denom] - self.locked(account, denom)
            refuse_if(INSUFFICIENT_FUNDS=amount > unlocked)
            self.references[account, reference] = ("clawback", denom, amount)
            self.totals[account, denom] -= amount
            self.totals[self.assets[denom].admin, denom] += amount

    def pay(self, account, denom, amount, reference, payee):
        if not self._repeats(account, reference, ("pay", denom, amount, payee)):
            refuse_if(
                TRADING_RESTRICTED=self.assets[denom].globally_frozen,
                INSUFFICIENT_FUNDS=amount > self.available(account, denom),
                WHITELIST_LIMIT=self.over_limit(payee, denom, amount),
            )
            self.references[account, reference] = ("pay", denom, amount, payee)
            self.totals[account, denom] -= amount
            self.totals[payee, denom] += amount

    def _repeats(self, account, reference, transfer):
        earlier = self.references.get((account, reference))
        refuse_if(ALREADY_EXISTS=earlier not in (None, transfer))
        return earlier is not None

    # Orders

    def place(self, terms):
        if earlier := self.orders.get((terms.account, terms.order_id)):
            refuse_if(ALREADY_EXISTS=earlier.terms != terms)
            return earlier
        rates = self.fees.get(frozenset((terms.base, terms.quote)), (0, 0))
        order = Order(terms, terms.price, terms.quantity, *rates, self.reserve)
        post_only = self.pair(terms.base, terms.quote).state == "POST_ONLY"
        takes = terms.stop_price or terms.time_in_force in ("IOC", "FOK")
        refuse_if(
            **self._off_grid(
                terms, [terms.price, terms.stop_price], [terms.quantity, terms.display_quantity]
            ),
            INVALID_INPUT=terms.display_quantity and not self._is_opened(terms),
            TRADING_RESTRICTED=self._restricted(terms) or (post_only and takes),
            GOOD_TIL_PASSED=0 < terms.good_til_height <= self.height
            or 0 < terms.good_til_time <= self.now,
        )
        return self._place_stop(order) if terms.stop_price else self._take(order)

    def cancel(self, account, order_id):
        order = self.orders.get((account, order_id))
        refuse_if(NOT_FOUND=order is None)
        if order.is_live():
            order.status = "canceled"
        return order

    def cancel_all(self, account, denoms):
        mine = self.open_orders(account)
        chosen = [order for order in mine if {*denoms} <= {order.terms.base, order.terms.quote}]
        for order in chosen:
            order.status = "canceled"
        return len(chosen)

    def modify(self, account, order_id, price, quantity):
        order = self.orders.get((account, order_id))
        refuse_if(NOT_FOUND=order is None)
        changed = replace(order, price=price or order.price, quantity=quantity or order.quantity)
        keeps_place = changed.price == order.price and changed.quantity <= order.quantity
        new_price = changed.price if changed.price != order.price else None
        new_quantity = changed.quantity if changed.quantity != order.quantity else 0
        too_many_parts = 0 < order.terms.display_quantity * 100 < changed.quantity
        refuse_if(
            **self._off_grid(order.terms, [new_price], [new_quantity]),
            TRADING_RESTRICTED=not keeps_place and self._restricted(order.terms),
            INVALID_INPUT=changed.remaining <= 0 or order.status == "waiting" or too_many_parts,
            NOT_FOUND=not order.is_live(),
        )
        if keeps_place:
            order.quantity = changed.quantity
            if order.is_dust():
                order.close()
            return order
        order.status = "canceled"
        try:
            return self._take(changed, again=True)
        except Refused:
            order.status = "open"
            raise

    def open_block(self, now):
        self.height, self.now = self.height + 1, now
        for order in self.open_orders():
            terms = order.terms
            if 0 < terms.good_til_height < self.height or 0 < terms.good_til_time <= now:
                order.status = "expired"

    def _off_grid(self, terms, prices, sizes):
        tick, step = self.grid(terms.base, terms.quote)
        return {
            "PRICE_TICK": any((price or 0) % tick for price in prices),
            "QUANTITY_STEP": any(size % step for size in sizes),
        }

    def _is_opened(self, terms):
        return (terms.base, terms.quote) in self.markets

    def _restricted(self, terms):
        return (
            any(self.assets[denom].globally_frozen for denom in (terms.base, terms.quote))
            or (terms.quote, terms.base) in self.markets
            or (self.opened_markets_only and not self._is_opened(terms))
            or self.halted
            or self.pair(terms.base, terms.quote).state in ("CANCEL_ONLY", "CLOSED")
        )

    def _place_stop(self, order):
        terms, stop = order.terms, replace(order, status="waiting")
        last = self.last_price(terms.base, terms.quote)
        refuse_if(
            WOULD_TRIGGER=last and stop.is_fired_by(terms.base, last),
            **self._refusals(order, stop, again=False),
        )
        self._move_to_back(stop)
        return stop

    def _take(self, order, again=False):
        """Match an order, and return it as it ended, before the stops that it fired.

        An order that enters `again` already has its slot and its reserve.
        """
        terms = order.terms
        post_only = self.pair(terms.base, terms.quote).state == "POST_ONLY"
        refuse_if(WOULD_TAKE=(post_only or terms.time_in_force == "ALO") and self._offers(order))
        budget = self.available(terms.account, terms.spent)
        unbounded = terms.quote_quantity or (terms.side == "buy" and terms.price is None)
        short_of_funds = terms.market and (unbounded or order.locked > budget)
        walk = self._walk(order, budget if short_of_funds else None)
        refuse_if(**self._refusals(order, walk.taker, again))
        fired = self._commit(walk, [])
        answer = replace(walk.taker)
        while fired:
            walk = self._walk(replace(fired.pop(0), status="open"), None)
            more = self._commit(walk, fired)
            fired += more
            self.seen.update({("stop", walk.taker.status): 1, ("event", "cascade"): len(more)})
        return answer

    def _walk(self, order, budget):
        terms, pair = order.terms, self.pair(order.terms.base, order.terms.quote)
        bound = None
        if pair.band_bps and pair.reference:
            width = 1 + Fraction(pair.band_bps, 10_000)
            reference = oriented(terms.base, terms.quote, pair.reference)
            bound = reference * width if terms.side == "buy" else reference / width
        step = self.grid(terms.base, terms.quote)[1] if self._is_opened(terms) else 0
        walk = Walk(replace(order), self._offers(order), budget, step, bound)
        walk.run()
        if terms.time_in_force == "FOK" and walk.taker.remaining:
            return Walk(replace(order, status="unfilled"), [], budget, step, bound)
        return walk

    def _refusals(self, order, taker, again):
        """Return, for each reason to refuse, whether it forbids `order` to become `taker`."""
        terms, account, rests = order.terms, order.terms.account, taker.is_live()
        needs = Counter({terms.spent: taker.sent - order.sent + taker.locked})
        if rests and (not again or taker.reserve[0] == terms.spent):
            needs[taker.reserve[0]] += taker.reserve[1]
        gets = taker.received - order.received + taker.expected
        mine = [(other.terms.base, other.terms.quote) for other in self.open_orders(account)]
        counts = [sum(denom in pair for pair in mine) for denom in (terms.base, terms.quote)]
        return {
            "INSUFFICIENT_FUNDS": any(n > self.available(account, of) for of, n in needs.items()),
            "WHITELIST_LIMIT": gets and self.over_limit(account, terms.gained, gets),
            "TOO_MANY_ORDERS": rests and not again and max(counts) >= self.max_orders,
        }

    def _commit(self, walk, fired):
        """Apply a walk, and return the stops that it fires, except those already `fired`."""
        taker, terms = walk.taker, walk.taker.terms
        pair = self.pair(terms.base, terms.quote)
        for price, maker, legs in walk.trades:
            self._settle(taker, taker.taker_bps, legs)
            self._settle(maker, maker.maker_bps, legs)
            pair.last = pair.reference = oriented(terms.base, terms.quote, price)
        for maker in walk.makers:
            self.orders[maker.terms.account, maker.terms.order_id] = maker
        for order in (*walk.refilled, taker):
            self._move_to_back(order)
        self.seen["event", "band"] += walk.met_band
        self.seen["event", "refill"] += len(walk.refilled)
        return [
            stop
            for stop in self.orders_of(terms.base, terms.quote)
            if stop.status == "waiting"
            and stop not in fired
            and any(stop.is_fired_by(terms.base, price) for price, *_ in walk.trades)
        ]

    def _settle(self, order, bps, legs):
        terms, gained = order.terms, (order.terms.account, order.terms.gained)
        received = legs[terms.gained]
        fee, self.carries[gained] = divmod(received * bps + self.carries[gained], 10_000)
        order.fee += fee
        self.totals[terms.account, terms.spent] -= legs[terms.spent]
        self.totals[gained] += received - fee
        self.totals["fees", terms.gained] += fee

    def _move_to_back(self, order):
        key = (order.terms.account, order.terms.order_id)
        self.orders.pop(key, None)
        self.orders[key] = order

    def _offers(self, taker):
        """Return the acceptable makers, best first, each with its price in the taker's terms."""
        terms, sign = taker.terms, 1 if taker.terms.side == "buy" else -1
        offers = [
            (maker.price if maker.terms.base == terms.base else 1 / maker.price, maker)
            for maker in self.open_orders()
            if maker.status == "open"
            and (maker.terms.spent, maker.terms.gained) == (terms.gained, terms.spent)
        ]
        offers.sort(key=lambda offer: sign * offer[0])
        return [o for o in offers if taker.price is None or sign * o[0] <= sign * taker.price]


def oriented(base, quote, price):
    """Convert a price of base/quote to the Pair's direction, or back."""
    return price if price is None or base < quote else 1 / price


def power_of_ten_from(value):
    """Return the smallest power of ten that is at least `value`."""
    power = Fraction(1)
    while power < value:
        power *= 10
    while power / 10 >= value:
        power /= 10
    return power
