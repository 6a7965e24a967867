"""The API's messages as the client's records."""

from datetime import datetime
from decimal import Decimal
from fractions import Fraction

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook import records
from crossbook.conversion.error_messages import Wording
from crossbook.transport.asset_directory import Book, Directory
from crossbook.values import (
    FEATURE,
    MARKET_STATE,
    MOVEMENT_KIND,
    SCOPE,
    SELF_TRADE,
    SHORTFALL,
    SIDE,
    STATUS,
    TICK_ROUNDING,
    TIME_IN_FORCE,
    to_datetime,
)
from crossbook_common.v1 import admin_pb2, market_data_pb2, types_pb2


def number(text: str) -> Decimal:
    """Written out, so that the price 1e2 prints as 100."""
    return Decimal(f"{Decimal(text):f}" if "e" in text else text)


def _if_set(stamp: Timestamp) -> datetime | None:
    return to_datetime(stamp) if stamp.seconds or stamp.nanos else None


async def order(
    message: types_pb2.Order, directory: Directory, repeated: bool = False
) -> records.Order:
    """From atoms, in which every command is answered."""
    book = await directory.book((message.base_denom, message.quote_denom))
    side, base, quote = SIDE.words[message.side], book.base, book.quote
    spent, gained = (quote, base) if side == "buy" else (base, quote)
    price, stop = message.price, message.stop_price
    shown, amount = message.display_quantity, message.quote_quantity
    good_til = message.good_til if message.HasField("good_til") else None
    return records.Order(
        account=message.account,
        order_id=message.order_id,
        pair=book.name,
        base_denom=base.denom,
        quote_denom=quote.denom,
        side=side,
        market=message.type == types_pb2.ORDER_TYPE_MARKET,
        time_in_force=TIME_IN_FORCE.words[message.time_in_force],
        self_trade=SELF_TRADE.words.get(message.self_trade, "allow"),
        price=book.price(price) if price else None,
        quantity=base.amount(message.quantity),
        remaining=base.amount(message.remaining_quantity),
        status=STATUS.words[message.status],
        locked=spent.amount(message.locked),
        sent=spent.amount(message.sent),
        received=gained.amount(message.received),
        fee=gained.amount(message.fee),
        maker_fee_bps=message.maker_fee_bps,
        taker_fee_bps=message.taker_fee_bps,
        good_til_height=(good_til.block_height or None) if good_til else None,
        good_til_time=_if_set(good_til.block_time) if good_til else None,
        sequence=message.sequence,
        shortfall=SHORTFALL.words.get(message.shortfall),
        repeated=repeated,
        stop_price=book.price(stop) if stop else None,
        display_quantity=base.amount(shown) if shown else None,
        quote_quantity=quote.amount(amount) if amount else None,
        number=message.number,
        create_time=_if_set(message.create_time),
        update_time=_if_set(message.update_time),
    )


async def balance(message: types_pb2.Balance, directory: Directory) -> records.Balance:
    """From atoms."""
    coin = await directory.coin(message.denom)
    figures = (message.total, message.locked, message.frozen, message.available)
    return records.Balance(
        coin.name, coin.denom, *map(coin.amount, (*figures, message.expected_to_receive))
    )


async def movement(
    message: admin_pb2.GetReferenceResponse, directory: Directory
) -> records.Movement:
    coin = await directory.coin(message.coin.denom)
    return records.Movement(
        kind=MOVEMENT_KIND.words[message.kind],
        amount=coin.amount(message.coin.amount),
        asset=coin.name,
        denom=coin.denom,
        to_account=message.to_account,
        pending=message.pending,
    )


async def fill(message: types_pb2.Fill, directory: Directory) -> records.Fill:
    """From atoms."""
    book = await directory.book((message.base_denom, message.quote_denom))
    gained = book.base if message.side == types_pb2.SIDE_BUY else book.quote
    quantity = book.base.amount(message.quantity)
    quote_quantity = book.quote.amount(message.quote_quantity)
    return records.Fill(
        order_id=message.order_id,
        pair=book.name,
        base_denom=book.base.denom,
        quote_denom=book.quote.denom,
        side=SIDE.words[message.side],
        trade_id=message.trade_id,
        maker=message.maker,
        price=book.price(message.price.value),
        exact_price=Fraction(quote_quantity) / Fraction(quantity),
        quantity=quantity,
        quote_quantity=quote_quantity,
        fee=gained.amount(message.fee),
        fee_asset=gained.name,
        time=to_datetime(message.time),
    )


def _exact(price: types_pb2.ExactPrice) -> Fraction:
    return Fraction(int(price.numerator), int(price.denominator))


def trade(message: market_data_pb2.Trade) -> records.Trade:
    return records.Trade(
        trade_id=message.trade_id,
        taker_side=SIDE.words[message.taker_side],
        price=number(message.price.value),
        exact_price=_exact(message.price),
        quantity=number(message.quantity),
        quote_quantity=number(message.quote_quantity),
        time=to_datetime(message.time),
    )


def level(message: market_data_pb2.Level) -> records.Level:
    return records.Level(number(message.price), number(message.quantity), message.orders)


def order_book(book: Book, message: market_data_pb2.GetOrderBookResponse) -> records.OrderBook:
    bids, asks = (tuple(map(level, side)) for side in (message.bids, message.asks))
    return records.OrderBook(book.name, bids, asks, message.book_sequence)


def ticker(
    book: Book, message: market_data_pb2.Ticker | market_data_pb2.GetTickerResponse
) -> records.Ticker:
    return records.Ticker(
        book.name,
        candle(message.day) if message.HasField("day") else None,
        trade(message.last_trade) if message.HasField("last_trade") else None,
        level(message.best_bid) if message.HasField("best_bid") else None,
        level(message.best_ask) if message.HasField("best_ask") else None,
    )


def candle(message: market_data_pb2.Candle) -> records.Candle:
    return records.Candle(
        start=to_datetime(message.start_time),
        open=number(message.open.value),
        high=number(message.high.value),
        low=number(message.low.value),
        close=number(message.close.value),
        exact_prices=tuple(map(_exact, (message.open, message.high, message.low, message.close))),
        volume=number(message.volume),
        quote_volume=number(message.quote_volume),
        trades=message.trades,
    )


def asset(message: market_data_pb2.Asset) -> records.Asset:
    ref, least = message.unified_ref_amount, message.quote_min_quantity
    return records.Asset(
        denom=message.denom,
        symbol=message.symbol,
        decimals=message.decimals,
        unified_ref_amount=number(ref) if ref else None,
        admin=message.admin,
        features=tuple(FEATURE.words[feature] for feature in message.features),
        denoms_to_trade_with=tuple(message.denoms_to_trade_with),
        globally_frozen=message.globally_frozen,
        quote_min_quantity=number(least) if least else None,
        extension_sha256=message.extension_sha256,
    )


async def market(message: market_data_pb2.Market, directory: Directory) -> records.Market:
    book = await directory.book((message.base_denom, message.quote_denom))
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
        pair=book.name,
        base_denom=book.base.denom,
        quote_denom=book.quote.denom,
        price_tick=book.price(message.price_tick),
        quantity_step=book.base.amount(message.quantity_step),
        grid=grid,
        maker_fee_bps=message.maker_fee_bps,
        taker_fee_bps=message.taker_fee_bps,
        restriction=Wording(directory).of_symbols(message.restriction),
        state=MARKET_STATE.words.get(message.state, "trading"),
        price_band_bps=message.price_band_bps,
    )


async def params(message: admin_pb2.Params, directory: Directory) -> records.Params:
    reserve = await directory.coin(message.order_reserve.denom)
    return records.Params(
        default_unified_ref_amount=number(message.default_unified_ref_amount),
        price_tick_exponent=message.price_tick_exponent,
        price_tick_rounding=TICK_ROUNDING.words[message.price_tick_rounding],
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
        scopes=tuple(SCOPE.words[scope] for scope in message.scopes),
        create_time=_if_set(message.create_time),
        expire_time=_if_set(message.expire_time),
    )
