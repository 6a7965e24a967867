"""A market's day, last price and best prices, in each of the forms that Binance gives them."""

from fractions import Fraction

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.money import plain
from crossbook_common.values.times import DAY, MINUTE
from crossbook_gateway.http.binance.context import MOST_ROWS, Call, Json
from crossbook_gateway.http.binance.endpoints.market_data import level
from crossbook_gateway.http.binance.symbols import Symbol, spelled
from crossbook_gateway.replica.slices import mapped

_BEST = ("symbol", "bidPrice", "bidQty", "askPrice", "askQty")
_MINI = (
    "symbol", "openPrice", "highPrice", "lowPrice", "lastPrice", "volume", "quoteVolume",
    "openTime", "closeTime", "firstId", "lastId", "count",
)  # fmt: skip
# A stream's letter for each field.
MINI_LETTERS = {
    "s": "symbol", "c": "lastPrice", "o": "openPrice", "h": "highPrice", "l": "lowPrice",
    "v": "volume", "q": "quoteVolume",
}  # fmt: skip
LETTERS = MINI_LETTERS | {
    "p": "priceChange", "P": "priceChangePercent", "w": "weightedAvgPrice", "x": "prevClosePrice",
    "Q": "lastQty", "b": "bidPrice", "B": "bidQty", "a": "askPrice", "A": "askQty",
    "O": "openTime", "C": "closeTime", "F": "firstId", "L": "lastId", "n": "count",
}  # fmt: skip


async def days(call: Call) -> Json | list[Json]:
    is_mini = call.params.word("type", "FULL", "MINI") == "MINI"
    return await _each(call, {name: name for name in _MINI} if is_mini else None)


async def prices(call: Call) -> Json | list[Json]:
    return await _each(call, {"symbol": "symbol", "price": "lastPrice"})


async def best_prices(call: Call) -> Json | list[Json]:
    return await _each(call, {name: name for name in _BEST})


async def _each(call: Call, fields: dict[str, str] | None) -> Json | list[Json]:
    def spell(found: tuple[Symbol, api.Ticker | api.GetTickerResponse]) -> Json:
        whole = day(*found, call.venue.now())
        return whole if fields is None else picked(whole, fields)

    tickers, named = [], await call.symbols()
    for symbol in named or ():
        tickers.append((symbol, await call.ask(api.GetTickerRequest(**symbol.denoms))))
    shown = await mapped(spell, tickers if named else await _all(call))
    return shown[0] if "symbol" in call.params else shown


async def _all(call: Call) -> list[tuple[Symbol, api.Ticker]]:
    by_pair, token = (await call.venue.listing.latest()).by_pair, ""
    found = []
    while True:
        page = await call.ask(api.ListTickersRequest(page_size=MOST_ROWS, page_token=token))
        pairs = [((one.base_denom, one.quote_denom), one) for one in page.tickers]
        found += [(by_pair[pair], one) for pair, one in pairs if pair in by_pair]
        if not (token := page.next_page_token):
            return found


def picked(whole: Json, fields: dict[str, str]) -> Json:
    return {name: whole[source] for name, source in fields.items()}


def day(symbol: Symbol, ticker: api.Ticker | api.GetTickerResponse, now: int) -> Json:
    """A day with no trade is flat at the last price. `now` is in milliseconds."""
    candle, last, scale = ticker.day, ticker.last_trade, symbol.grid.display_scale
    opening, high, low = (
        (price if candle.trades else last.price).value
        for price in (candle.open, candle.high, candle.low)
    )
    start = Fraction(opening or 0)
    change = Fraction(last.price.value or 0) - start
    thousandths = round(change / start * 100_000) if start else 0
    whole, _, places = plain(abs(thousandths), -3).partition(".")
    average = Fraction(int(candle.quote_volume or 0), int(candle.volume or 1))
    bid, ask = level(symbol, ticker.best_bid), level(symbol, ticker.best_ask)
    return {
        "symbol": symbol.name,
        "priceChange": spelled(change * scale),
        "priceChangePercent": f"{'-' * (thousandths < 0)}{whole}.{places:0<3}",
        "weightedAvgPrice": spelled(average * scale),
        "prevClosePrice": symbol.price(opening),
        "lastPrice": symbol.price(last.price.value),
        "lastQty": symbol.base.amount(last.quantity),
        "bidPrice": bid[0],
        "bidQty": bid[1],
        "askPrice": ask[0],
        "askQty": ask[1],
        "openPrice": symbol.price(opening),
        "highPrice": symbol.price(high),
        "lowPrice": symbol.price(low),
        "volume": symbol.base.amount(candle.volume),
        "quoteVolume": symbol.quote.amount(candle.quote_volume),
        "openTime": ((now // 1000 // MINUTE + 1) * MINUTE - DAY) * 1000,
        "closeTime": now,
        "firstId": last.trade_id - candle.trades + 1 if candle.trades else -1,
        "lastId": last.trade_id if candle.trades else -1,
        "count": candle.trades,
    }
