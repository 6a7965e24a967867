"""Converts stored records to the API's protobuf messages, in the requested units."""

from functools import lru_cache
from math import gcd
from typing import Any

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.domain import optional_terms, placeholders
from crossbook_common.domain.catalog import ApiKey, Asset, Catalog, DecimalMarket, LotMarket, Params
from crossbook_common.domain.grid import Grid, as_plain, normalized, state_restriction
from crossbook_common.domain.units import Converter, amount_to_display
from crossbook_common.records.matcher_rows import Candle, TradeRow
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import BalanceRow, Fill
from crossbook_common.v1 import admin_pb2, market_data_pb2, types_pb2
from crossbook_common.values.money import power_of_ten
from crossbook_common.values.price import Price
from crossbook_common.values.times import NANOSECONDS


def timestamp(nanoseconds: int) -> Timestamp:
    return Timestamp(seconds=nanoseconds // NANOSECONDS, nanos=nanoseconds % NANOSECONDS)


def timestamp_if_set(nanoseconds: int) -> Timestamp | None:
    return timestamp(nanoseconds) if nanoseconds else None


def _side(buy: bool) -> "types_pb2.Side.ValueType":
    return types_pb2.SIDE_BUY if buy else types_pb2.SIDE_SELL


def order(state: Order, units: Converter | None) -> types_pb2.Order:
    """Convert an order. With no converter, its amounts are in atoms."""
    terms = state.terms
    # The stored enums have the API's numbers, so they need no conversion.
    choices: dict[str, Any] = {
        "time_in_force": terms.time_in_force,
        "status": state.status,
        "self_trade": terms.self_trade,
        "shortfall": state.why_short(),
    }

    def amount(atoms: int, of_base: bool) -> str:
        return str(atoms) if units is None else units.amount(atoms, of_base)

    def price(value: Price) -> str:
        return value.text if units is None else units.price(value)

    quantity = str if units is None else units.quantity
    message = types_pb2.Order(
        account=terms.account,
        order_id=terms.order_id,
        base_denom=terms.base,
        quote_denom=terms.quote,
        side=_side(terms.buy),
        type=types_pb2.ORDER_TYPE_MARKET if terms.market else types_pb2.ORDER_TYPE_LIMIT,
        price=price(state.price),
        quantity=quantity(state.quantity),
        sequence=state.sequence,
        remaining_quantity=quantity(state.remaining()),
        locked=amount(state.locked, not terms.buy),
        sent=amount(state.sent, not terms.buy),
        received=amount(state.received, terms.buy),
        fee=amount(state.fee, terms.buy),
        maker_fee_bps=state.maker_fee_bps,
        taker_fee_bps=state.taker_fee_bps,
        number=state.ref,
        create_time=timestamp_if_set(state.created),
        update_time=timestamp_if_set(state.updated),
        **optional_terms.formatted(terms, price, quantity, lambda atoms: amount(atoms, False)),
        **choices,
    )
    if terms.good_til_height:
        message.good_til.block_height = terms.good_til_height
    if terms.good_til_time:
        message.good_til.block_time.CopyFrom(timestamp(terms.good_til_time))
    return message


def balance(denom: str, row: BalanceRow, decimals: int = 0) -> types_pb2.Balance:
    """Convert a balance. With 0 decimals, its amounts are in atoms."""
    total, locked, frozen = row.total, row.locked, row.frozen
    return types_pb2.Balance(
        denom=denom,
        total=amount_to_display(total, decimals),
        locked=amount_to_display(locked, decimals),
        frozen=amount_to_display(frozen, decimals),
        available=amount_to_display(max(0, total - locked - frozen), decimals),
        expected_to_receive=amount_to_display(row.expected, decimals),
    )


def _exact_price(base_atoms: int, quote_atoms: int, units: Converter) -> types_pb2.ExactPrice:
    common = gcd(base_atoms, quote_atoms)
    return _reduced_price(base_atoms // common, quote_atoms // common, units)


@lru_cache(maxsize=4096)
def _reduced_price(base_atoms: int, quote_atoms: int, units: Converter) -> types_pb2.ExactPrice:
    value, exact = units.traded_price(base_atoms, quote_atoms)
    numerator, denominator = str(exact.numerator), str(exact.denominator)
    return types_pb2.ExactPrice(value=value, numerator=numerator, denominator=denominator)


def fill(row: Fill, units: Converter) -> types_pb2.Fill:
    base_atoms, quote_atoms = (row.received, row.sent) if row.buy else (row.sent, row.received)
    return types_pb2.Fill(
        order_id=row.order_id,
        base_denom=row.base,
        quote_denom=row.quote,
        side=_side(row.buy),
        trade_id=row.trade_id,
        maker=row.maker,
        price=_exact_price(base_atoms, quote_atoms, units),
        quantity=units.quantity(base_atoms),
        quote_quantity=units.amount(quote_atoms, False),
        fee=units.amount(row.fee, row.buy),
        time=timestamp(row.time),
        order_number=row.order_number,
    )


def _as_base_and_quote(first_atoms: int, second_atoms: int, units: Converter) -> tuple[int, int]:
    """Return the two amounts of a pair as the requested book's base and quote."""
    return (first_atoms, second_atoms) if _base_is_first(units) else (second_atoms, first_atoms)


def _base_is_first(units: Converter) -> bool:
    return units.grid.base.denom < units.grid.quote.denom


def trade(trade_id: int, row: TradeRow, units: Converter) -> market_data_pb2.Trade:
    base_atoms, quote_atoms = _as_base_and_quote(row.first_atoms, row.second_atoms, units)
    return market_data_pb2.Trade(
        trade_id=trade_id,
        price=_exact_price(base_atoms, quote_atoms, units),
        quantity=units.quantity(base_atoms),
        quote_quantity=units.amount(quote_atoms, False),
        taker_side=_side(row.taker_bought_first == _base_is_first(units)),
        time=timestamp(row.time),
    )


def candle(stored: Candle, units: Converter) -> market_data_pb2.Candle:
    extremes = (stored.high, stored.low) if _base_is_first(units) else (stored.low, stored.high)
    opening, high, low, close = (
        _exact_price(*_as_base_and_quote(first, second, units), units)
        for second, first in (stored.open, *extremes, stored.close)
    )
    base_atoms, quote_atoms = _as_base_and_quote(stored.first_atoms, stored.second_atoms, units)
    return market_data_pb2.Candle(
        start_time=Timestamp(seconds=stored.start),
        open=opening,
        high=high,
        low=low,
        close=close,
        volume=units.quantity(base_atoms),
        quote_volume=units.amount(quote_atoms, False),
        trades=stored.trades,
    )


def params(stored: Params) -> admin_pb2.Params:
    up = stored.price_tick_rounds_up
    message = admin_pb2.Params(
        price_tick_rounding=admin_pb2.TICK_ROUNDING_CEIL if up else admin_pb2.TICK_ROUNDING_FLOOR,
        order_reserve=types_pb2.Coin(denom=stored.reserve_denom, amount=stored.reserve_amount),
    )
    for name in vars(stored).keys() & message.DESCRIPTOR.fields_by_name.keys():
        setattr(message, name, getattr(stored, name))
    return message


def asset(stored: Asset) -> market_data_pb2.Asset:
    min_atoms = stored.quote_min_atoms
    return market_data_pb2.Asset(
        denom=stored.denom,
        symbol=stored.symbol or stored.denom,
        decimals=stored.decimals,
        unified_ref_amount=stored.unified_ref_amount,
        admin=stored.admin,
        features=[admin_pb2.Feature.ValueType(feature) for feature in stored.features],
        denoms_to_trade_with=stored.denoms_to_trade_with,
        globally_frozen=stored.globally_frozen,
        quote_min_quantity=min_atoms and amount_to_display(int(min_atoms), stored.decimals),
        extension_sha256=stored.extension_sha256,
    )


def api_key(key: ApiKey) -> admin_pb2.ApiKey:
    return admin_pb2.ApiKey(
        key_id=key.key_id,
        account=key.account,
        revoked=key.revoked,
        label=key.label,
        create_time=timestamp_if_set(key.created),
        expire_time=timestamp_if_set(key.expires),
        scopes=[admin_pb2.KeyScope.ValueType(scope) for scope in key.scopes],
        operator=not key.account,
    )


def market(catalog: Catalog, base: str, quote: str) -> market_data_pb2.Market:
    grid, status = Grid(catalog, base, quote), catalog.market_status(base, quote)
    stopped = state_restriction(status.state, catalog.params().halted, grid.name)
    assets = {asset.denom: asset for asset in (grid.base, grid.quote)}
    message = market_data_pb2.Market(
        base_denom=grid.base.denom,
        quote_denom=grid.quote.denom,
        base_decimals=grid.base.decimals,
        quote_decimals=grid.quote.decimals,
        price_tick=normalized(grid.tick),
        quantity_step=str(grid.step),
        display_price_tick=as_plain(grid.tick * grid.display_scale),
        display_quantity_step=as_plain(grid.step * power_of_ten(-grid.base.decimals)),
        maker_fee_bps=grid.fees.maker_bps,
        taker_fee_bps=grid.fees.taker_bps,
        restriction=placeholders.with_symbols(grid.restriction or stopped, assets),
        state=admin_pb2.MarketState.ValueType(status.state),
        price_band_bps=status.band_bps,
    )
    opened = grid.market
    if isinstance(opened, LotMarket):
        message.lots.base_lot_size = str(opened.base_lot_size)
        message.lots.quote_lot_size = str(opened.quote_lot_size)
        message.lots.tick_size = opened.tick_size
    elif isinstance(opened, DecimalMarket):
        message.decimals.price_decimals = opened.price_decimals
        message.decimals.base_quantity_decimals = opened.base_quantity_decimals
        message.decimals.max_price_sig_figs = opened.max_price_sig_figs
    return message
