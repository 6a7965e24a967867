"""These endpoints report markets' 24-hour statistics, last prices and best prices."""

from fractions import Fraction

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.money import plain
from crossbook_common.values.times import DAY, MINUTE
from crossbook_gateway.http.binance.context import MAX_ROWS, Call, Json
from crossbook_gateway.http.binance.endpoints.market_data import level
from crossbook_gateway.http.binance.symbols import Symbol, format_fraction
from crossbook_gateway.replica.slices import map_in_slices

_BOOK_FIELDS = ("symbol", "bidPrice", "bidQty", "askPrice", "askQty")
_MINI_FIELDS = (
    "symbol", "openPrice", "highPrice", "lowPrice", "lastPrice", "volume", "quoteVolume",
    "openTime", "closeTime", "firstId", "lastId", "count",
)  # fmt: skip
# These map the one-letter keys of a stream's event to the fields of the REST response.
MINI_LETTERS = {
    "s": "symbol", "c": "lastPrice", "o": "openPrice", "h": "highPrice", "l": "lowPrice",
    "v": "volume", "q": "quoteVolume",
}  # fmt: skip
LETTERS = MINI_LETTERS | {
    "p": "priceChange", "P": "priceChangePercent", "w": "weightedAvgPrice", "x": "prevClosePrice",
    "Q": "lastQty", "b": "bidPrice", "B": "bidQty", "a": "askPrice", "A": "askQty",
    "O": "openTime", "C": "closeTime", "F": "firstId", "L": "lastId", "n": "count",
}  # fmt: skip


async def daily_stats(call: Call) -> Json | list[Json]:
    is_mini = call.params.word("type", "FULL", "MINI") == "MINI"
    return await _tickers(call, {name: name for name in _MINI_FIELDS} if is_mini else None)


async def prices(call: Call) -> Json | list[Json]:
    return await _tickers(call, {"symbol": "symbol", "price": "lastPrice"})


async def best_prices(call: Call) -> Json | list[Json]:
    return await _tickers(call, {name: name for name in _BOOK_FIELDS})


async def _tickers(call: Call, fields: dict[str, str] | None) -> Json | list[Json]:
    def to_json(found: tuple[Symbol, api.Ticker | api.GetTickerResponse]) -> Json:
        stats = stats_of(*found, call.context.now())
        return stats if fields is None else pick_fields(stats, fields)

    tickers, named = [], await call.symbols()
    for symbol in named or ():
        tickers.append((symbol, await call.rpc(api.GetTickerRequest(**symbol.denoms))))
    results = await map_in_slices(to_json, tickers if named else await _all_tickers(call))
    return results[0] if "symbol" in call.params else results


async def _all_tickers(call: Call) -> list[tuple[Symbol, api.Ticker]]:
    by_pair, token = (await call.context.symbol_table.latest()).by_pair, ""
    found = []
    while True:
        page = await call.rpc(api.ListTickersRequest(page_size=MAX_ROWS, page_token=token))
        pairs = [((one.base_denom, one.quote_denom), one) for one in page.tickers]
        found += [(by_pair[pair], one) for pair, one in pairs if pair in by_pair]
        if not (token := page.next_page_token):
            return found


def pick_fields(content: Json, fields: dict[str, str]) -> Json:
    return {name: content[source] for name, source in fields.items()}


def stats_of(symbol: Symbol, ticker: api.Ticker | api.GetTickerResponse, now: int) -> Json:
    """Return a market's 24-hour statistics, which are flat at the last price if it had no trade.
    `now` is in Unix milliseconds."""
    candle, last, scale = ticker.day, ticker.last_trade, symbol.grid.display_scale
    day_prices = (candle.open, candle.high, candle.low) if candle.trades else (last.price,) * 3
    opening, high, low = (price.value for price in day_prices)
    start = Fraction(opening or 0)
    change = Fraction(last.price.value or 0) - start
    thousandths = round(change / start * 100_000) if start else 0
    units, _, places = plain(abs(thousandths), -3).partition(".")
    average = Fraction(int(candle.quote_volume or 0), int(candle.volume or 1))
    best_bid, best_ask = level(symbol, ticker.best_bid), level(symbol, ticker.best_ask)
    return {
        "symbol": symbol.name,
        "priceChange": format_fraction(change * scale),
        "priceChangePercent": f"{'-' * (thousandths < 0)}{units}.{places:0<3}",
        "weightedAvgPrice": format_fraction(average * scale),
        "prevClosePrice": symbol.price(opening),
        "lastPrice": symbol.price(last.price.value),
        "lastQty": symbol.base.amount(last.quantity),
        "bidPrice": best_bid[0],
        "bidQty": best_bid[1],
        "askPrice": best_ask[0],
        "askQty": best_ask[1],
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
