"""These Hypothesis strategies generate orders of every shape."""

from hypothesis import strategies as st

from crossbook_common.records.orders import Order, Terms
from crossbook_common.values.money import MAX_AMOUNT
from crossbook_common.values.order_enums import UNFILLED, SelfTrade, Shortfall, Status, TimeInForce
from crossbook_common.values.price import parse_price

names = st.text("aZ9@:._-", min_size=1, max_size=5) | st.just("n" * 128)
amounts = st.integers(0, 300) | st.integers(0, MAX_AMOUNT)
prices = st.sampled_from(["", "2", "375e-3", "9999999999999999999e100"]).map(parse_price)
heights = st.just(0) | st.integers(1, 2**64 - 1)
times = st.just(0) | st.integers(1, 253_402_300_799 * 10**9)
all_terms = st.builds(
    Terms, names, names, names, names, st.booleans(), st.booleans(), st.sampled_from(TimeInForce),
    prices, amounts, heights, times, st.sampled_from(SelfTrade),
)  # fmt: skip


@st.composite
def orders(draw):
    rates = st.integers(0, 10_000)
    ref, terms = draw(st.integers(1, 2**53)), draw(all_terms)
    order = Order(ref, terms, draw(rates), draw(rates), terms.price, terms.quantity)
    kind = draw(st.sampled_from(["", "stop_price", "display_quantity", "quote_quantity"]))
    if kind:
        setattr(order.terms, kind, draw(prices if kind == "stop_price" else amounts))
    order.updated = draw(st.just(0) | st.integers(1, 2**63 - 1))
    order.created = draw(st.integers(0, order.updated))
    order.price, order.status, order.sequence = (
        draw(prices),
        draw(st.sampled_from([*Status][1:])),
        draw(heights),
    )
    order.locked, order.sent, order.received, order.fee = (draw(amounts) for _ in range(4))
    order.quantity = order.traded() + draw(amounts)
    if order.status is UNFILLED:
        order.shortfall = draw(st.sampled_from(Shortfall))
    return order
