"""These functions convert the API's messages to the client's records.

Those that take the asset directory convert from atoms. The others expect the client's own units.
"""

from decimal import Decimal
from fractions import Fraction

from crossbook import records, values
from crossbook.conversion.error_messages import MessageRewriter
from crossbook.transport.asset_directory import AssetDirectory, ResolvedPair
from crossbook_common.v1 import admin_pb2, types_pb2
from crossbook_common.v1 import market_data_pb2 as api


def number(text: str) -> Decimal:
    """Parse a number and expand its exponent, so that the price 1e2 prints as 100."""
    return Decimal(f"{Decimal(text):f}" if "e" in text else text)


async def balance(message: types_pb2.Balance, assets: AssetDirectory) -> records.Balance:
    resolved = await assets.resolve_asset(message.denom)
    atoms = (message.total, message.locked, message.frozen, message.available)
    amounts = map(resolved.amount, (*atoms, message.expected_to_receive))
    return records.Balance(resolved.name, resolved.denom, *amounts)


async def movement(
    message: admin_pb2.GetReferenceResponse, assets: AssetDirectory
) -> records.Movement:
    resolved = await assets.resolve_asset(message.coin.denom)
    return records.Movement(
        kind=values.MOVEMENT_KIND.words[message.kind],
        amount=resolved.amount(message.coin.amount),
        asset=resolved.name,
        denom=resolved.denom,
        to_account=message.to_account,
        pending=message.pending,
    )


async def fill(message: types_pb2.Fill, assets: AssetDirectory) -> records.Fill:
    pair = await assets.resolve_pair((message.base_denom, message.quote_denom))
    gained = pair.base if message.side == types_pb2.SIDE_BUY else pair.quote
    quantity = pair.base.amount(message.quantity)
    quote_quantity = pair.quote.amount(message.quote_quantity)
    return records.Fill(
        order_id=message.order_id,
        pair=pair.name,
        base_denom=pair.base.denom,
        quote_denom=pair.quote.denom,
        side=values.SIDE.words[message.side],
        trade_id=message.trade_id,
        maker=message.maker,
        price=pair.price(message.price.value),
        exact_price=Fraction(quote_quantity) / Fraction(quantity),
        quantity=quantity,
        quote_quantity=quote_quantity,
        fee=gained.amount(message.fee),
        fee_asset=gained.name,
        time=values.to_datetime(message.time),
    )


def _exact(price: types_pb2.ExactPrice) -> Fraction:
    return Fraction(int(price.numerator), int(price.denominator))


def trade(message: api.Trade) -> records.Trade:
    return records.Trade(
        trade_id=message.trade_id,
        taker_side=values.SIDE.words[message.taker_side],
        price=number(message.price.value),
        exact_price=_exact(message.price),
        quantity=number(message.quantity),
        quote_quantity=number(message.quote_quantity),
        time=values.to_datetime(message.time),
    )


def level(message: api.Level) -> records.Level:
    return records.Level(number(message.price), number(message.quantity), message.orders)


def book_order(message: api.BookOrder) -> records.BookOrder:
    price, remaining = number(message.price), number(message.remaining_quantity)
    return records.BookOrder(message.sequence, price, remaining)


def order_book(pair: ResolvedPair, message: api.GetOrderBookResponse) -> records.OrderBook:
    bids, asks = (tuple(map(level, side)) for side in (message.bids, message.asks))
    return records.OrderBook(pair.name, bids, asks, message.book_sequence)


def ticker(pair: ResolvedPair, message: api.Ticker | api.GetTickerResponse) -> records.Ticker:
    return records.Ticker(
        pair.name,
        candle(message.day) if message.HasField("day") else None,
        trade(message.last_trade) if message.HasField("last_trade") else None,
        level(message.best_bid) if message.HasField("best_bid") else None,
        level(message.best_ask) if message.HasField("best_ask") else None,
    )


def candle(message: api.Candle) -> records.Candle:
    return records.Candle(
        start=values.to_datetime(message.start_time),
        open=number(message.open.value),
        high=number(message.high.value),
        low=number(message.low.value),
        close=number(message.close.value),
        exact_prices=tuple(map(_exact, (message.open, message.high, message.low, message.close))),
        volume=number(message.volume),
        quote_volume=number(message.quote_volume),
        trades=message.trades,
    )


def asset(message: api.Asset) -> records.Asset:
    ref, minimum = message.unified_ref_amount, message.quote_min_quantity
    return records.Asset(
        denom=message.denom,
        symbol=message.symbol,
        decimals=message.decimals,
        unified_ref_amount=number(ref) if ref else None,
        admin=message.admin,
        features=tuple(values.FEATURE.words[feature] for feature in message.features),
        denoms_to_trade_with=tuple(message.denoms_to_trade_with),
        globally_frozen=message.globally_frozen,
        quote_min_quantity=number(minimum) if minimum else None,
        extension_sha256=message.extension_sha256,
    )


async def market(message: api.Market, assets: AssetDirectory) -> records.Market:
    pair = await assets.resolve_pair((message.base_denom, message.quote_denom))
    grid: records.LotGrid | records.DecimalGrid | None = None
    if message.HasField("lots"):
        lots = message.lots
        grid = records.LotGrid(*map(int, (lots.base_lot_size, lots.quote_lot_size, lots.tick_size)))
    elif message.HasField("decimals"):
        places = message.decimals
        grid = records.DecimalGrid(
            places.price_decimals, places.base_quantity_decimals, places.max_price_sig_figs
        )
    return records.Market(
        pair=pair.name,
        base_denom=pair.base.denom,
        quote_denom=pair.quote.denom,
        price_tick=pair.price(message.price_tick),
        quantity_step=pair.base.amount(message.quantity_step),
        grid=grid,
        maker_fee_bps=message.maker_fee_bps,
        taker_fee_bps=message.taker_fee_bps,
        restriction=MessageRewriter(assets).rewrite_denom_lists(message.restriction),
        state=values.MARKET_STATE.words.get(message.state, "trading"),
        price_band_bps=message.price_band_bps,
    )


async def params(message: admin_pb2.Params, assets: AssetDirectory) -> records.Params:
    reserve = await assets.resolve_asset(message.order_reserve.denom)
    return records.Params(
        default_unified_ref_amount=number(message.default_unified_ref_amount),
        price_tick_exponent=message.price_tick_exponent,
        price_tick_rounding=values.TICK_ROUNDING.words[message.price_tick_rounding],
        quantity_step_exponent=message.quantity_step_exponent,
        max_orders_per_denom=message.max_orders_per_denom,
        order_reserve=(reserve.amount(message.order_reserve.amount), reserve.name),
        fee_account=message.fee_account,
        closed_order_history=message.closed_order_history,
        fill_history=message.fill_history,
        account_update_history=message.account_update_history,
        trade_history=message.trade_history,
        candle_history=message.candle_history,
        halted=message.halted,
        opened_markets_only=message.opened_markets_only,
    )


def api_key(message: admin_pb2.ApiKey) -> records.ApiKey:
    return records.ApiKey(
        message.key_id,
        message.account,
        message.revoked,
        operator=message.operator,
        label=message.label,
        scopes=tuple(values.SCOPE.words[scope] for scope in message.scopes),
        create_time=values.optional_datetime(message.create_time),
        expire_time=values.optional_datetime(message.expire_time),
    )
