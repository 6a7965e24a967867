"""One taker's walk over the model's makers. It works on copies, so it can be thrown away."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import floor

from tests.model.orders import Order


@dataclass
class Walk:
    """The inputs and then the results of one walk. Prices are in the taker's terms."""

    taker: Order
    # These are the acceptable makers, best first, each with its price.
    offers: list
    # A market taker can spend this much. With None, its funds do not limit the walk.
    budget: int | None
    # The step is 0 unless the market has been opened.
    step: int
    # This is the worst price that the band allows, if there is a band.
    bound: Fraction | None
    # Each trade is (price, maker, the atoms of each denom).
    trades: list = field(default_factory=list)
    makers: list = field(default_factory=list)
    # These icebergs' parts ran out, in this order.
    refilled: list = field(default_factory=list)
    met_band: bool = False

    def run(self):
        taker, terms = self.taker, self.taker.terms
        queue = [(price, replace(maker)) for price, maker in self.offers]
        self.makers = [maker for _, maker in queue]
        while queue and taker.status == "open":
            price, maker = queue.pop(0)
            own = terms.self_trade if maker.terms.account == terms.account else "ALLOW"
            if self.bound and (price > self.bound if terms.side == "buy" else price < self.bound):
                taker.status, self.met_band = "unfilled", True
            elif own == "CANCEL_TAKER":
                taker.status = "canceled"
            elif own == "CANCEL_MAKER":
                maker.status = "canceled"
            else:
                self._trade(price, maker)
                if maker.status == "open" and not maker.shown:
                    maker.part = maker.terms.display_quantity
                    self.refilled.append(maker)
                    queue.insert(sum(at == price for at, _ in queue), (price, maker))
        if terms.quote_quantity:
            taker.quantity = taker.received if terms.side == "buy" else taker.sent
            taker.status = "unfilled" if taker.status == "open" else taker.status
        elif taker.status == "open" and (terms.time_in_force in ("IOC", "FOK") or taker.is_dust()):
            taker.close()
        taker.part = terms.display_quantity

    def _trade(self, price, maker):
        taker, terms = self.taker, self.taker.terms
        offered = maker.shown * (1 if maker.terms.base == terms.base else maker.price)
        asked, affordable = self._asked(price), self._affordable(price)
        wanted = asked if affordable is None else min(asked, affordable)
        n = floor(Fraction(min(offered, wanted)) / price.denominator)
        legs = {terms.base: n * price.denominator, terms.quote: n * price.numerator}
        for party in (taker, maker):
            party.sent += legs[party.terms.spent]
            party.received += legs[party.terms.gained]
        if n:
            self.trades.append((price, maker, legs))
        if maker.terms.display_quantity:
            maker.part -= legs[maker.terms.base]
            if not maker.remaining:
                maker.close()
        elif offered <= wanted or maker.is_dust():
            maker.close()
        if wanted <= offered and terms.quote_quantity:
            taker.status = "filled" if self.trades and wanted == asked else "unfilled"
        elif wanted <= offered:
            taker.close()

    def _asked(self, price):
        taker, terms = self.taker, self.taker.terms
        if not terms.quote_quantity:
            return taker.remaining
        traded = taker.sent if terms.side == "buy" else taker.received
        return self._in_steps((terms.quote_quantity - traded) / price)

    def _affordable(self, price):
        if self.budget is None:
            return None
        left = Fraction(self.budget - self.taker.sent)
        return self._in_steps(left / price if self.taker.terms.side == "buy" else left)

    def _in_steps(self, atoms):
        return atoms - atoms % self.step if self.step else atoms
