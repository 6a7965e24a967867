"""An order's terms as it was placed, and its state since then."""

from crossbook_common.values.order_enums import (
    ALLOW,
    ALO,
    GTC,
    NO_SHORTFALL,
    PENDING,
    REMAINDER,
    UNFILLED,
    SelfTrade,
    Shortfall,
    Status,
    TimeInForce,
)
from crossbook_common.values.price import NO_PRICE, Price
from crossbook_common.values.stored_fields import Amount, BaseAmount, Name, QuoteAmount
from proto.records.syntax import optional, record


@record(since=1, immutable=True, lists_optional=True)
class Terms:
    """What a client asked for, in atoms.

    An optional field has the same name in `PlaceOrderRequest` and in the API's `Order`. The gateway
    copies it from and to those by that name, and converts its units as its type says.
    """

    account: Name
    order_id: Name
    base: Name
    quote: Name
    buy: bool
    market: bool
    time_in_force: TimeInForce
    price: Price
    quantity: BaseAmount
    # The order expires after this block or at this time, in Unix nanoseconds. 0 means never.
    good_til_height: int = 0
    good_til_time: Amount = 0
    self_trade: SelfTrade = ALLOW

    optional(since=2)
    # At most one of these three is set. With `quote_quantity`, `quantity` is 0.
    stop_price: Price = NO_PRICE
    display_quantity: BaseAmount = 0
    quote_quantity: QuoteAmount = 0

    def may_rest(self) -> bool:
        return self.time_in_force is GTC or self.time_in_force is ALO


@record(since=1, freezable=True)
class Order:
    """An order as settlement knows it. A modify changes `price` and `quantity`, but not `terms`."""

    # Shards know the order by this, and the API calls it `number`. Unlike an id, it is not reused.
    ref: int
    terms: Terms
    maker_fee_bps: int
    taker_fee_bps: int
    price: Price
    quantity: Amount
    status: Status = PENDING
    sequence: int = 0
    # `locked` and `sent` are in the asset that the order spends, and the other two in the other.
    locked: Amount = 0
    sent: Amount = 0
    received: Amount = 0
    fee: Amount = 0

    optional(since=2)
    # For an order that may rest, the matcher reports a shortfall only if it is the price band.
    shortfall: Shortfall = NO_SHORTFALL

    optional(since=2)
    # Both are in Unix nanoseconds.
    created: int = 0
    updated: int = 0

    def traded(self) -> int:
        """Return the base atoms that have traded."""
        return self.received if self.terms.buy else self.sent

    def remaining(self) -> int:
        return self.quantity - self.traded()

    def why_short(self) -> Shortfall:
        """Return the shortfall that the API shows."""
        rested = self.status is UNFILLED and self.terms.may_rest()
        return REMAINDER if rested and self.shortfall is NO_SHORTFALL else self.shortfall
