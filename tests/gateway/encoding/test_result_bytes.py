"""Compares the direct wire-format encoders with the protobuf library."""

import orjson
from hypothesis import given
from hypothesis import strategies as st

from crossbook_common.domain.catalog import Catalog
from crossbook_common.domain.grid import Grid
from crossbook_common.domain.units import Converter, Units
from crossbook_common.records.messages import OrderReply, Rejection
from crossbook_common.records.orders import Order, Terms
from crossbook_common.records.settlement_rows import BalanceRow, Fill
from crossbook_common.v1 import trading_pb2, types_pb2
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason
from crossbook_common.values.order_enums import GTC, UNFILLED
from crossbook_common.values.price import parse_price
from crossbook_gateway.encoding import result_bytes, to_proto
from crossbook_gateway.encoding.update_bytes import UpdateWriter
from tests.support.strategies import amounts, heights, orders


@given(orders(), st.sampled_from(Reason), st.text(max_size=300), st.integers(0, 2**63))
def test_results_read_back_as_the_library_would_have_built_them(order, reason, message, time):
    replies = [OrderReply(1, order, time % 2 == 1), Rejection(2, int(reason), message)]
    expected = to_proto.order(order, None)

    batch = trading_pb2.SubmitResponse.FromString(result_bytes.submit_response(replies, time))
    single = trading_pb2.PlaceOrderResponse.FromString(result_bytes.order_response(replies[0]))

    assert list(batch.results) == [
        trading_pb2.Result(order=expected, repeated=time % 2 == 1),
        trading_pb2.Result(rejection=types_pb2.Rejection(reason=reason, message=message)),
    ]
    assert single.order == expected
    assert (batch.HasField("time"), batch.time.ToNanoseconds()) == (time > 0, time)


def test_every_field_of_an_order_is_written():
    """This fails when the API's Order gains a field that the direct encoder does not write."""
    price, written = parse_price("2"), set()

    for field in Terms.OPTIONAL:
        optional = {field.name: price if field.type == "Price" else 1}
        terms = Terms("a", "o", "bb", "qq", True, False, GTC, price, 5, 7, **optional)
        order = Order(1, terms, 1, 2, price, 5, UNFILLED, sequence=1, created=2, updated=3)
        result = trading_pb2.Result.FromString(result_bytes.order_response(OrderReply(1, order)))
        written |= {field for field, _ in result.order.ListFields()}

    assert written == set(types_pb2.Order.DESCRIPTOR.fields)


@given(
    orders(),
    st.tuples(*[amounts] * 5),
    st.integers(0, 18),
    st.integers(0, 18),
    st.booleans(),
    heights,
)
def test_account_updates_read_back_as_the_library_would_have_built_them(
    order, figures, base, quote, display, cursor
):
    order.terms.base, order.terms.quote, decimals = "bb", "qq", {"bb": base, "qq": quote}
    rows = {
        row_keys.asset(denom): orjson.dumps({"denom": denom, "decimals": places}).decode()
        for denom, places in decimals.items()
    }
    units = Converter(Grid(Catalog(rows), "bb", "qq"), Units.DISPLAY if display else Units.ATOMS)
    balance = BalanceRow(*figures)
    fill = Fill("o", "bb", "qq", True, 1, True, 7, 3, 0, 1)
    writer = UpdateWriter(
        display, decimals.get, lambda row: to_proto.fill(row, units).SerializeToString()
    )
    entries = [
        ["order", orjson.Fragment(order.json())],
        ["fill", orjson.Fragment(fill.json())],
        ["balance", ["bb", *map(str, figures)]],
    ]

    cursor = cursor // 2 + 3
    written = writer.responses(cursor, orjson.dumps([0, [3, 1, *entries]]).decode(), 2**63)

    assert trading_pb2.StreamAccountResponse.FromString(
        b"".join(written)
    ) == trading_pb2.StreamAccountResponse(
        updates=[
            {"cursor": cursor - 2, "order": to_proto.order(order, units)},
            {"cursor": cursor - 1, "fill": to_proto.fill(fill, units)},
            {"cursor": cursor, "balance": to_proto.balance("bb", balance, base * display)},
        ],
        cursor=cursor,
        marks=[2**63] * 3,
    )
    in_format_1 = orjson.dumps([0, entries[2]]).decode()
    assert writer.responses(cursor, in_format_1, 2**63) == written[2:]
