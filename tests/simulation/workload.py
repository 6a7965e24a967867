"""This module generates seeded requests, as a gateway would send them after validation.

Funds are tight and prices few, so that orders cross, wait for each other and are refused.
"""

from base64 import b64encode
from dataclasses import asdict
from functools import cache

import wasmtime

from crossbook_common.domain.catalog import Asset, DecimalMarket, Feature, LotMarket, MarketState
from crossbook_common.domain.order_rules import check_kind
from crossbook_common.records import messages as bus
from crossbook_common.records.orders import Terms
from crossbook_common.records.request_context import RequestContext
from crossbook_common.sharding import EXPIRY_SHARD, REGISTRY_SHARD, settlement_of
from crossbook_common.values.order_enums import ALO, FOK, GTC, IOC, SelfTrade
from crossbook_common.values.price import NO_PRICE, Price, parse_price

ADMIN, COLLECTOR = "mint", "fees"
TRADERS = ("ann", "bob", "dee", "eve", "kim", ADMIN)
DENOMS = ("ucore", "gold", "iron", "silk", "wasm")
# The first two trade both ways round, and the last two are opened as markets.
PAIRS = (
    ("gold", "iron"), ("gold", "ucore"), ("silk", "gold"), ("wasm", "iron"),
    ("iron", "ucore"), ("wasm", "gold"),
)  # fmt: skip
PRICES = ("375e-3", "8e-1", "1", "1", "125e-2", "2", "3")
SECOND = 10**9
UNLIMITED_CONTEXT = RequestContext(2**62, 0)
HOSTILE = "eve"
# This account sets off long cascades, on a market where only it sells.
WHALE, CASCADE_PAIR = "max", ("tin", "ucore")
_REFUSES_ODD_LENGTHS = """(module (memory (export "memory") 17)
    (func (export "allocate") (param i32) (result i32) i32.const 0)
    (func (export "place_order") (param i32 i32) (result i32)
        (i32.and (local.get 1) (i32.const 1))))"""


@cache
def _extension():
    return b64encode(wasmtime.wat2wasm(_REFUSES_ODD_LENGTHS)).decode()


def _key(key_id, account):
    return {"key_id": key_id, "account": account, "sha256": "1" * 64, "scopes": [1]}


class Workload:
    """A request is (shard, make) and perhaps a RequestContext. make(call, gateway) builds it."""

    def __init__(self, rng, topology, unit):
        self._rng, self._topology, self._unit = rng, topology, unit
        self._orders, self._repeatable, self._references = [], [], 0
        # Until the upgrade, a gateway refuses the requests that the old format lacks.
        self.is_upgraded = False
        # These lists of requests are sent a little later, such as to let trading start again.
        self._follow_ups = []
        self._cascades = 0

    def catalog(self):
        rng = self._rng
        features = {
            "gold": [Feature.FREEZING, Feature.CLAWBACK],
            "iron": [Feature.CLAWBACK],
            "silk": [Feature.WHITELISTING],
            "wasm": [Feature.EXTENSION],
            "tin": [],
        }
        params = {"default_unified_ref_amount": "100", "fee_account": COLLECTOR}
        yield self._change(bus.UpdateParams, params | self._params())
        for denom, its in features.items():
            asset = Asset(denom, 0, denom.upper(), admin=ADMIN, features=[*map(int, its)])
            yield self._change(bus.CreateAsset, asdict(asset), _extension() * (denom == "wasm"))
        yield self._change(bus.UpdateAsset, "gold", {"quote_min_atoms": "5"})
        for pair in (PAIRS[4], CASCADE_PAIR):
            yield self._change(bus.OpenMarket, asdict(LotMarket(*pair, 1, 1, "1")))
        yield self._change(bus.OpenMarket, asdict(DecimalMarket("wasm", "gold", 0, 0, 5)))
        for pair in PAIRS[:3]:
            yield self._change(bus.SetFees, *pair, rng.choice([0, 250]), 700)
        yield self._change(bus.AddKey, "first", "ann", "0" * 64)
        yield self._change(bus.RevokeKey, "first")

    def funding(self):
        for denom in CASCADE_PAIR:
            yield self._transfer(bus.DEPOSIT, WHALE, denom, 10**7)
        for account in TRADERS:
            yield self._control(account, "silk", 1000)
            for denom in DENOMS:
                yield self._transfer(bus.DEPOSIT, account, denom, self._rng.choice([100, 500, 900]))

    def context(self, now):
        """Return a context. Some are short enough to expire in a queue, or before the log."""
        rng = self._rng
        until = now + rng.choice([SECOND // 2, *[60 * SECOND] * 9])
        deadline = now + rng.randrange(SECOND // 4) if rng.random() < 0.05 else 0
        first_sent = now - SECOND if rng.random() < 0.05 else 0
        return RequestContext(until, rng.choice([0, 50, 5000]), deadline, first_sent)

    def trading(self, now, height):
        chance = self._rng.random()
        if self._follow_ups and self._rng.random() < 0.2:
            return self._follow_ups.pop(0)
        if self.is_upgraded and chance > 0.99 and not self._follow_ups:
            return self._cascade()
        return self._hostile() if chance < 0.03 else [self._ordinary(now, height)]

    def _cascade(self):
        """Return a cascade of stops that takes several slices, in few messages.

        Each stop walks hundreds of iceberg parts and falls short. The follow-ups are commands that
        must wait for the cascade, and priority commands that must pass it.
        """
        rng, self._cascades = self._rng, self._cascades + 1
        price = parse_price(str(2 * self._cascades + 1))

        def order(account, buy, force, quantity, display=0, stop_price=NO_PRICE):
            name, atoms = f"o{len(self._orders)}", quantity * self._unit
            terms = Terms(account, name, *CASCADE_PAIR, buy, False, force, price, atoms)
            terms.display_quantity, terms.stop_price = display * self._unit, stop_price
            self._orders.append((account, name))
            return self._to(account, bus.Place, 1, terms)

        # These have no rate limit, which would cut the walks short.
        requests = [
            (*self._change(bus.UpdateParams, {"max_orders_per_denom": 100}), UNLIMITED_CONTEXT)
        ]
        requests += [
            (*order(WHALE, False, GTC, 100, display=1), UNLIMITED_CONTEXT) for _ in range(5)
        ]
        requests += [
            (*order(WHALE, True, FOK, 2000, stop_price=price), UNLIMITED_CONTEXT) for _ in range(13)
        ]
        firing = [order(account, True, GTC, 2) for account in (WHALE, *rng.sample(TRADERS, 2))]
        firing += [self._cancel(), self._modify()]
        cancel_all = self._to(WHALE, bus.CancelAll, WHALE, [])
        self._follow_ups += [firing, [cancel_all]]
        firing += rng.choice([0, 0, 2]) * [cancel_all] + [self._operate(CASCADE_PAIR)]
        return requests

    def _operate(self, pair):
        rng = self._rng

        def update(status, reference="", market=None):
            return self._change(bus.UpdateMarket, *pair, status, reference, market or {})

        match rng.choice(["halt", "state", "state", "band", "band", "grid"]):
            case "halt":
                name = rng.choice(["halted", "halted", "opened_markets_only"])
                self._follow_ups.append([self._change(bus.UpdateParams, {name: False})])
                return self._change(bus.UpdateParams, {name: True})
            case "state":
                self._follow_ups.append([update({"state": int(MarketState.TRADING)})])
                return update({"state": int(rng.choice([*MarketState]))})
            case "band":
                return update({"band_bps": rng.choice([0, 2500, 9000])}, rng.choice(["", "1", "2"]))
        lots = asdict(LotMarket(*pair, 1, 1, rng.choice("112")))
        return self._change(bus.OpenMarket, lots) if pair == PAIRS[2] else update({}, "", lots)

    def _hostile(self):
        """Queue serial orders and expensive ones, and priority commands that must pass both."""
        rng, requests = self._rng, []
        for pair, force in [(PAIRS[0], IOC)] * 5 + [(rng.choice(PAIRS[3::2]), FOK)] * 2:
            name = f"o{len(self._orders)}"
            terms = Terms(HOSTILE, name, *pair, True, True, force, NO_PRICE, self._quantity())
            self._orders.append((HOSTILE, name))
            requests.append(self._to(HOSTILE, bus.Place, 1, terms))
        priority_commands = [
            self._to(HOSTILE, bus.CancelAll, HOSTILE, rng.choice([[], list(PAIRS[0])])),
            self._to(HOSTILE, bus.Cancel, 0, *self._orders[-4]),
            self._transfer(bus.CLAWBACK, HOSTILE, "iron", 40),
        ]
        return requests + rng.choices(priority_commands, k=3)

    def _ordinary(self, now, height):
        rng = self._rng
        account, denom = rng.choice(TRADERS), rng.choice(DENOMS)
        choices = (
            (50, lambda: self._place(account, now, height)),
            (9, self._cancel),
            (14, self._modify),
            (6, lambda: rng.choice(self._repeatable)),
            (2, lambda: self._to(account, bus.CancelAll, account, rng.choice([[], [denom]]))),
            (2, lambda: self._switch(account)),
            (4, lambda: self._transfer(bus.DEPOSIT, account, denom, rng.randint(1, 300))),
            (4, lambda: self._transfer(bus.WITHDRAWAL, account, denom, rng.randint(1, 200))),
            (3, lambda: self._transfer(bus.CLAWBACK, account, rng.choice(DENOMS[1:3]), 40)),
            (2, lambda: self._control(account, rng.choice(["gold", "silk"]), rng.randrange(500))),
            (1, lambda: self._to(account, bus.Watch, account)),
            (1, lambda: self._change(bus.SetFees, *rng.choice(PAIRS), rng.randrange(900), 300)),
            (1, lambda: self._change(bus.UpdateParams, self._params())),
            (1, lambda: self._change(bus.UpdateAsset, "silk", {"globally_frozen": now % 2 == 0})),
        )
        if self.is_upgraded:
            payee = rng.choice([other for other in TRADERS if other != account])
            choices += (
                (
                    5,
                    lambda: self._transfer(bus.PAYMENT, account, denom, rng.randint(1, 200), payee),
                ),
                (4, lambda: self._operate(rng.choice([*PAIRS[:3], *PAIRS[::4]]))),
                (1, lambda: self._change(bus.IssueKey, _key(f"key{now}", account))),
            )
        weights, makers = zip(*choices, strict=True)
        return rng.choices(makers, weights)[0]()

    def _params(self):
        rng = self._rng
        histories = ("closed_order", "fill", "account_update", "trade", "candle")
        return {
            "reserve_amount": str(rng.choice([0, 4]) * self._unit),
            "max_orders_per_denom": rng.choice([3, 100, 100]),
            **{f"{name}_history": rng.choice([1, 3, 8]) for name in histories},
        }

    def _place(self, account, now, height):
        rng = self._rng
        base, quote = pair = rng.choices(PAIRS, [8, 4, 2, 1, 3, 1])[0]
        if pair in PAIRS[:2] and rng.random() < 0.4:
            base, quote = quote, base
        market = rng.random() < 0.12
        force = rng.choice([IOC, FOK] if market else [GTC] * 7 + [IOC, FOK, ALO])
        buy = rng.random() < 0.5
        # Take the more aggressive of two prices, so that many orders cross.
        price = (max if buy else min)(self._price(), self._price(), key=Price.fraction)
        if pair in PAIRS[4:] and rng.random() < 0.8:
            price = parse_price(rng.choice("123"))
        if market and rng.random() < 0.6:
            price = NO_PRICE
        # An id is sometimes used again: while it is open, remembered, or already forgotten.
        placed = len(self._orders)
        name = f"o{rng.randint(0, placed) if rng.random() < 0.1 else placed}"
        terms = Terms(account, name, base, quote, buy, market, force, price, self._quantity())
        terms.self_trade = rng.choice([SelfTrade.ALLOW, *SelfTrade])
        if not market and rng.random() < 0.2:
            terms.good_til_height = max(1, height + rng.randrange(6))
        if not market and rng.random() < 0.2:
            terms.good_til_time = now + rng.randrange(3 * SECOND)
        if self.is_upgraded:
            self._vary(terms)
        self._orders.append((account, name))
        request = self._to(account, bus.Place, rng.randrange(3), terms)
        self._repeatable.append(request)
        return request

    def _vary(self, terms):
        """Sometimes turn the order into a stop, an iceberg or an order for an amount."""
        rng = self._rng
        if terms.market and terms.time_in_force is IOC and rng.random() < 0.4:
            terms.quantity, terms.quote_quantity = 0, terms.quantity
        elif terms.may_rest() and (terms.base, terms.quote) in PAIRS[4:] and rng.random() < 0.5:
            terms.display_quantity = -(-terms.quantity // rng.choice([2, 5]))
        elif terms.price.numerator and terms.time_in_force is not ALO and rng.random() < 0.2:
            terms.stop_price = self._price()
        check_kind(terms)

    def _cancel(self):
        account, name = self._recent_order()
        return self._to(account, bus.Cancel, self._rng.randrange(3), account, name)

    def _modify(self):
        account, name = self._recent_order()
        price, quantity = self._price(), self._quantity()
        change = self._rng.choice([(price, 0), (NO_PRICE, quantity), (price, quantity)])
        return self._to(account, bus.Modify, self._rng.randrange(3), account, name, *change)

    def _recent_order(self):
        return self._rng.choice(self._orders[-8:] or [("ann", "none")])

    def _price(self):
        return parse_price(self._rng.choice(PRICES))

    def _quantity(self):
        return self._rng.randint(1, 120) * self._unit

    def _switch(self, account):
        wait = self._rng.choice([0, SECOND // 4, SECOND, 3600 * SECOND])
        return EXPIRY_SHARD, lambda call, gateway: bus.ArmSwitch(call, account, wait)

    def _control(self, account, denom, amount):
        fields = (account, denom, denom == "gold", amount * self._unit)
        return self._to(account, bus.SetControl, *fields)

    def _transfer(self, kind, account, denom, amount, payee=""):
        self._references += 1
        fields = (
            kind,
            account,
            denom,
            amount * self._unit,
            f"wire{self._references}",
            False,
            payee,
        )
        shard = REGISTRY_SHARD if kind == bus.DEPOSIT else settlement_of(self._topology, account)
        request = shard, lambda call, gateway: bus.Transfer(call, gateway, *fields)
        self._repeatable.append(request)
        return request

    def _to(self, account, kind, *fields):
        return settlement_of(self._topology, account), lambda call, gateway: kind(call, *fields)

    @staticmethod
    def _change(kind, *fields):
        return REGISTRY_SHARD, lambda call, gateway: kind(call, *fields)
