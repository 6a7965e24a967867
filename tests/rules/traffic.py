"""Generates random requests, using the model's state to aim them at the edges of its rules.

A request is (name, *arguments), and the model and the cluster both have a method of that name.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import count, pairwise

from hypothesis import strategies as st

from crossbook_common.domain.catalog import LotMarket
from crossbook_matcher.backlog import SLICE
from tests.model.exchange import LARGEST_AMOUNT, Terms

ACCOUNTS = ("ann", "bob", "cat")
ADMIN = "cat"
DENOMS = ("aaa", "bbb", "ccc")
DECIMALS = 1
# Several are one another's inverse, so that the two books of a pair tie.
PRICES = [Fraction(n, 1000) for n in (375, 400, 500, 800, 1000, 1000, 1250, 1500, 2000, 2500, 2600)]


@dataclass(frozen=True)
class Scenario:
    """`scale` multiplies every amount, and `funds` is what each account starts with."""

    scale: int
    funds: int
    whitelisted: tuple[str, ...]
    reserve_denom: str
    reserve: int
    max_orders: int
    fee_bps: tuple[int, int]
    markets_open: str
    # This is the matchers' slice size. A small one makes a backlog of every sweep and cascade.
    slice_of_work: int


scenarios = st.builds(
    Scenario,
    scale=st.sampled_from([1, 1, 10**19 + 1, 10**70]),
    funds=st.sampled_from([150, 50, 400, 1000]),
    whitelisted=st.sampled_from([("aaa",), (), ("bbb", "ccc"), DENOMS]),
    reserve_denom=st.sampled_from(DENOMS),
    reserve=st.sampled_from([7, 0, 20]),
    max_orders=st.sampled_from([100, 100, 3, 6]),
    fee_bps=st.sampled_from([(0, 0), (1000, 2500), (10_000, 1)]),
    markets_open=st.sampled_from(["later", "never", "first", "first"]),
    slice_of_work=st.sampled_from([1, 1, 9, SLICE]),
)


class Traffic:
    def __init__(self, scenario, model, random):
        self.scenario, self.model, self.random = scenario, model, random
        self._serials = count()

    def opening(self):
        scenario = self.scenario
        reserve = {"reserve_denom": scenario.reserve_denom, "reserve_amount": self._reserve()}
        yield "update_params", {**reserve, "max_orders_per_denom": scenario.max_orders}
        yield "set_fees", "aaa", "bbb", *scenario.fee_bps
        if scenario.markets_open == "first":
            yield self._market("aaa", "bbb")
        for account in ACCOUNTS:
            for denom in DENOMS:
                if denom in scenario.whitelisted:
                    yield "set_limit", account, denom, (scenario.funds + 70) * scenario.scale
                yield "deposit", account, denom, scenario.funds * scenario.scale, f"opening-{denom}"

    def command(self, account):
        """Return a request of a kind that a Submit stream can carry."""
        kinds = {self._place: 12, self._modify: 6, self._cancel: 1, self._repeat: 1}
        return self._weighted(kinds)(account)

    def other(self, account):
        kinds = {self._transfer: 6, self._control: 4, self._catalog: 4, self._block: 2}
        return self._weighted({**kinds, self._cancel_all: 1, self._market_status: 5})(account)

    def cascade(self, account):
        """Yield a row of makers, each with a stop that takes the next, and a taker to fire them."""
        random, model = self.random, self.model
        book = next(iter(model.markets), None) or random.sample(DENOMS[:2], 2)
        (tick, step), last = model.grid(*book), model.last_price(*book) or 1
        prices = sorted({price for price in PRICES if not price % tick})
        above, below = [p for p in prices if p > last], [p for p in prices[::-1] if p < last]
        sides, row = (
            (("sell", "buy"), above) if len(above) > len(below) else (("buy", "sell"), below)
        )

        def order(side, price, **fields):
            name, size = (
                f"o{next(self._serials)}",
                int(max(1, 10 // step) * step) * self.scenario.scale,
            )
            return "place", Terms(account, name, *book, side, size, price, **fields)

        for price, further in pairwise(row[:4]):
            yield order(sides[0], price)
            force = random.choice(["GTC", "GTC", "IOC", "FOK"])
            yield order(sides[1], further, stop_price=price, time_in_force=force)
        yield from (order(sides[1], price) for price in row[:1])

    def resume_trading(self):
        """Yield requests that lift halts and restrictions, or most of a run would be refused."""
        model = self.model
        if model.halted or model.opened_markets_only:
            yield "update_params", {"halted": False, "opened_markets_only": False}
        for denoms, pair in list(model.pairs.items()):
            if pair.state != "TRADING":
                yield "update_market", *sorted(denoms), "TRADING"

    def _weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def _reserve(self):
        return str(self.scenario.reserve * self.scenario.scale)

    def _amount(self, *edges):
        """Return any small amount, or one within an atom of an edge."""
        if edges and self.random.random() < 0.3:
            return max(1, int(self.random.choice(edges)) + self.random.choice([-1, 0, 0, 1]))
        return self.random.randint(1, 40) * self.random.choice([self.scenario.scale] * 9 + [1])

    def _price(self, *book):
        tick = self.model.grid(*book)[0] if book and self.random.random() < 0.9 else 0
        fitting = [price for price in PRICES if tick and not price % tick]
        return self.random.choice(fitting or PRICES) + self._weighted(
            {0: 40, Fraction(1, 10**7): 1}
        )

    def _quantity(self, terms, price, own_funds=0, traded=0):
        """Return a quantity, often just what the account can pay or receive, or a maker offers."""
        model, account, buy = self.model, terms.account, terms.side == "buy"
        funds = model.available(account, terms.spent) + own_funds
        key = (account, terms.gained)
        room = model.limits[key] - model.totals[key] - model.expected(*key)
        edges = [Fraction(n, price if buy else 1) for n in (funds, funds - model.reserve[1])]
        edges += [Fraction(room, 1 if buy else price)] if room > 0 else []
        edges += [maker.expected for maker in model.open_orders()[-2:]]
        quantity = traded + self._amount(*edges)
        _, step = model.grid(terms.base, terms.quote)
        return quantity if self.random.random() < 0.1 else int(max(step, quantity // step * step))

    def _place(self, account):
        random, model = self.random, self.model
        base, quote = random.sample(self._weighted({DENOMS[:2]: 3, DENOMS: 1}), 2)
        if (quote, base) in model.markets and random.random() < 0.9:
            base, quote = quote, base
        # Most orders stay on their own side of 1, so that the books grow deep.
        side = random.choice(["buy", "sell"])
        prices = [self._price(base, quote) for _ in range(random.randint(1, 4))]
        price = min(prices) if side == "buy" else max(prices)
        terms = Terms(account, f"o{next(self._serials)}", base, quote, side, 0, price)
        choices = {
            "quantity": self._quantity(terms, price),
            "self_trade": self._weighted({"ALLOW": 2, "CANCEL_TAKER": 1, "CANCEL_MAKER": 1}),
            "time_in_force": self._weighted({"GTC": 12, "ALO": 3, "IOC": 1, "FOK": 1}),
        }
        if random.random() < 0.15:
            choices["market"], choices["price"] = True, random.choice([price, None])
            choices["time_in_force"] = random.choice(["IOC", "IOC", "FOK"])
        elif random.random() < 0.25:
            choices["good_til_height"] = random.choice([0, model.height + random.randint(0, 2)])
            choices["good_til_time"] = random.choice([0, model.now + random.randint(0, 3) * 5])
        kinds = {self._stop: 4, self._iceberg: 3, self._by_quote_quantity: 1, lambda same: same: 12}
        return "place", self._weighted(kinds)(replace(terms, **choices))

    def _stop(self, terms):
        """Make the order a stop, usually just past the last trade and priced to trade."""
        random, sign = self.random, 1 if terms.side == "buy" else -1
        last = self.model.last_price(terms.base, terms.quote) or 1
        tick, _ = self.model.grid(terms.base, terms.quote)
        beyond = sorted(
            (p for p in PRICES if sign * p > sign * last and not p % tick), reverse=sign < 0
        )
        stop_price = random.choice(self._rarely([self._price()]) or beyond[:2] or PRICES)
        force = "GTC" if terms.time_in_force == "ALO" else terms.time_in_force
        price = random.choice(beyond or PRICES)
        return replace(terms, stop_price=stop_price, price=price, time_in_force=force)

    def _iceberg(self, terms):
        opened = (terms.base, terms.quote) in self.model.markets
        if terms.time_in_force not in ("GTC", "ALO") or not (opened or self._rarely(True)):
            return terms
        _, step = self.model.grid(terms.base, terms.quote)
        shown = max(step, terms.quantity // self.random.choice([1, 2, 3, 7, 90]) // step * step)
        is_valid = shown <= terms.quantity <= 100 * shown
        return replace(terms, display_quantity=int(shown)) if is_valid else terms

    def _by_quote_quantity(self, terms):
        funds = self.model.available(terms.account, terms.spent)
        offers = [max(o.locked, o.expected) for o in self.model.open_orders()[-2:]]
        return replace(
            terms, market=True, time_in_force="IOC", good_til_height=0, good_til_time=0,
            price=self.random.choice([terms.price, None, None]),
            quantity=0, quote_quantity=self._amount(funds, *offers),
        )  # fmt: skip

    def _pick_order(self, account):
        """Pick an order: usually an open one, and often one that has traded or is the newest."""
        mine = [order for order in self.model.orders.values() if order.terms.account == account]
        candidates = self._rarely(mine) or self.model.open_orders(account)
        likelier = candidates[-1:] + [order for order in candidates if order.sent]
        return self.random.choice(likelier * 3 + candidates) if candidates else None

    def _repeat(self, account):
        order = self._pick_order(account)
        if order is None:
            return self._place(account)
        other = {"ALLOW": "CANCEL_TAKER"}.get(order.terms.self_trade, "ALLOW")
        return "place", replace(
            order.terms, self_trade=self._rarely(other) or order.terms.self_trade
        )

    def _rarely(self, value):
        return value if self.random.random() < 0.25 else type(value)()

    def _cancel(self, account):
        order = self._pick_order(account)
        newest = f"o{next(self._serials) - 1}"
        return "cancel", account, self._rarely(newest) or (order.terms.order_id if order else "no")

    def _modify(self, account):
        order = self._pick_order(account)
        if order is None:
            return self._place(account)
        terms, random = order.terms, self.random
        price = random.choice(
            [None, order.price, terms.price, *2 * [self._price(terms.base, terms.quote)]]
        )
        own = order.locked + random.choice([0, order.reserve[1]])
        traded = order.quantity - order.remaining
        quantities = [
            self._quantity(terms, price or order.price or 1, own, traded),
            random.randint(max(1, traded), max(1, order.quantity)),
            max(1, order.quantity - self.model.grid(terms.base, terms.quote)[1]),
            traded or terms.quantity or 1,
        ]
        quantity = random.choice(quantities + [0, 0] * bool(price))
        return "modify", account, terms.order_id, price, quantity

    def _cancel_all(self, account):
        return "cancel_all", account, self.random.sample(DENOMS, self.random.randint(0, 2))

    def _transfer(self, account):
        random, model = self.random, self.model
        if model.references and random.random() < 0.3:
            (account, reference), made = random.choice([*model.references.items()][-2:])
            kind, denom, amount, *payee = made
            kind = kind.replace("withdrawal", "withdraw")
            return kind, account, denom, amount + random.choice([0, 1]), reference, *payee
        kind = random.choice(["deposit", "deposit", "withdraw", "clawback", "pay", "pay"])
        key = (account, denom := random.choice(DENOMS))
        payee = (random.choice([other for other in ACCOUNTS if other != account]), denom)
        edges = {
            "deposit": [model.limits[key] - model.totals[key] - model.expected(*key)],
            "withdraw": [model.available(*key)],
            "pay": [
                model.available(*key),
                model.limits[payee] - model.totals[payee] - model.expected(*payee),
            ],
            "clawback": [model.totals[key] - model.locked(*key)],
        }
        amount = self._amount(*edges[kind])
        if kind == "deposit" and random.random() < 0.1:
            amount = LARGEST_AMOUNT - model.supply(denom) + 1
        to = payee[:1] if kind == "pay" else ()
        return kind, *key, min(amount, LARGEST_AMOUNT), f"r{next(self._serials)}", *to

    def _control(self, account):
        key = (account, denom := self.random.choice(DENOMS))
        total = self.model.totals[key]
        if denom in self.scenario.whitelisted and self.random.random() < 0.6:
            return "set_limit", *key, self.random.choice([0, total, total]) + self._amount()
        return "set_frozen", *key, self.random.choice([0, self._amount(total, total // 2)])

    def _catalog(self, _):
        random = self.random
        one, other = random.sample(DENOMS, 2)
        frozen = [denom for denom, asset in self.model.assets.items() if asset.globally_frozen]
        if frozen:
            return "update_asset", frozen[0], {"globally_frozen": False}
        changes = [
            ("update_asset", one, {"globally_frozen": random.random() < 0.3}),
            ("update_asset", one, {"unified_ref_amount": random.choice(["0.0001", "100", "101"])}),
            ("update_params", {"max_orders_per_denom": random.choice([1, 3, 100])}),
            ("update_params", {"reserve_denom": one, "reserve_amount": self._reserve()}),
            ("set_fees", one, other, random.randint(0, 3000), random.randint(0, 3000)),
        ]
        openings = [] if self.scenario.markets_open == "never" else [self._market(one, other)] * 3
        return random.choice(changes + openings)

    def _market_status(self, _):
        random = self.random
        book = random.sample(self._weighted({DENOMS[:2]: 3, DENOMS: 1}), 2)
        opened = random.choice([*self.model.markets] * 3 + [book])
        state = random.choice(["POST_ONLY", "POST_ONLY", "CANCEL_ONLY", "CLOSED"])
        band = (random.choice([0, 2500, 2500, 10_000]), random.choice([None, *PRICES[2:8]]))
        return random.choice([
            ("update_params", {random.choice(["halted", "opened_markets_only"]): True}),
            ("update_market", *book, state),
            ("update_market", *book, None, *band),
            ("update_market", *opened, None, None, None, self._lots(*opened)),
        ])  # fmt: skip

    def _market(self, base, quote):
        return "open_market", self._lots(base, quote)

    def _lots(self, base, quote):
        """The tick is a tenth of `tick_size`."""
        step, tick_size = self.random.choice([(10, "1"), (10, "1"), (5, "2"), (2, "5")])
        return LotMarket(base, quote, step, 1, tick_size)

    def _block(self, _):
        return "open_block", self.model.now + 5
