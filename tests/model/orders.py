"""The model's orders."""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil


@dataclass(frozen=True)
class Terms:
    account: str
    order_id: str
    base: str
    quote: str
    side: str
    quantity: int
    price: Fraction | None
    time_in_force: str = "GTC"
    market: bool = False
    self_trade: str = "ALLOW"
    good_til_height: int = 0
    good_til_time: int = 0
    stop_price: Fraction | None = None
    display_quantity: int = 0
    quote_quantity: int = 0

    @property
    def spent(self):
        return self.quote if self.side == "buy" else self.base

    @property
    def gained(self):
        return self.base if self.side == "buy" else self.quote


@dataclass
class Order:
    terms: Terms
    price: Fraction | None
    quantity: int
    maker_bps: int
    taker_bps: int
    reserve: tuple[str, int] = ("", 0)
    status: str = "open"
    sent: int = 0
    received: int = 0
    fee: int = 0
    # This is what is left of the part that a resting iceberg shows.
    part: int = 0

    @property
    def remaining(self):
        return self.quantity - (self.received if self.terms.side == "buy" else self.sent)

    @property
    def locked(self):
        return self._resting_amount(self.terms.spent)

    @property
    def expected(self):
        return self._resting_amount(self.terms.gained)

    def _resting_amount(self, denom):
        if not self.is_live():
            return 0
        return self.remaining if denom == self.terms.base else ceil(self.remaining * self.price)

    @property
    def shown(self):
        return min(self.part, self.remaining) if self.terms.display_quantity else self.remaining

    def is_live(self):
        return self.status in ("open", "waiting")

    def is_fired_by(self, base, price):
        """Return whether a trade at `price` per atom of `base` fires this stop."""
        terms = self.terms
        price = price if base == terms.base else 1 / price
        return price >= terms.stop_price if terms.side == "buy" else price <= terms.stop_price

    def is_dust(self):
        return self.remaining < self.price.denominator

    def close(self):
        self.status = "unfilled" if self.remaining else "filled"
