"""These tests cover the public part of Binance's REST API."""

import json
from datetime import UTC, datetime

import pytest
from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.domain.catalog import Asset
from crossbook_common.v1 import market_data_pb2
from crossbook_gateway.http.binance.endpoints import klines
from crossbook_gateway.http.binance.symbols import name_assets
from crossbook_gateway.market_data.candles import WIDTHS
from testbed.api import Book, fresh
from testbed.web import HttpClient, now
from tests.support.web import part, refusal


def test_a_markets_rules_book_trades_and_tickers(market):
    web, symbol, trader = market.public, {"symbol": market.symbol}, market.trader()
    (listed,) = web.get("exchangeInfo", **symbol)["symbols"]
    filters = {one["filterType"]: one for one in listed["filters"]}
    assert listed["status"] == "TRADING"
    assert part(listed, "baseAsset", "quoteAsset") == (market.base, market.quote)
    assert filters["PRICE_FILTER"]["tickSize"] == "0.01000000"
    assert filters["LOT_SIZE"]["stepSize"] == "0.00100000"
    assert part(web.get("ticker/24hr", **symbol), "lastPrice", "count") == ("0.00000000", 0)
    assert web.get("klines", **symbol, interval="1m") == []

    for price in ("100", "103", "97"):
        market.sell(trader, "1", price)
        market.buy(trader, "1", price)
    market.buy(trader, "2.5", "90")
    market.sell(trader, "0.001", "110")

    book = web.get("depth", **symbol)
    assert book == {
        "lastUpdateId": market.api.GetOrderBook(**market.names).book_sequence,
        "bids": [["90.00000000", "2.50000000"]],
        "asks": [["110.00000000", "0.00100000"]],
    }
    trades = web.get("trades", **symbol, limit=2)
    assert [part(one, "id", "price", "isBuyerMaker") for one in trades] == [
        (2, "103.00000000", False),
        (3, "97.00000000", False),
    ]
    assert [one["a"] for one in web.get("aggTrades", **symbol, fromId=1, limit=2)] == [1, 2]
    assert web.get("aggTrades", **symbol, startTime=trades[-1]["time"] + 1) == []
    day = web.get("ticker/24hr", **symbol)
    assert part(day, "priceChange", "priceChangePercent", "weightedAvgPrice", "highPrice") == (
        "-3.00000000", "-3.000", "100.00000000", "103.00000000",
    )  # fmt: skip
    assert part(day, "volume", "quoteVolume") == ("3.00000000", "300.00000000")
    assert part(day, "firstId", "lastId") == (1, 3)
    price = {**symbol, "price": "97.00000000"}
    assert web.get("ticker/price", symbols=json.dumps([market.symbol])) == [price]
    assert price in web.get("ticker/price")
    best = web.get("ticker/bookTicker", **symbol)
    assert list(best.values())[1:] == [*book["bids"][0], *book["asks"][0]]
    for interval in klines.INTERVALS:
        rows = web.get("klines", **symbol, interval=interval)
        assert (rows[0][1], rows[-1][4]) == ("100.00000000", "97.00000000")
        assert sum(row[8] for row in rows) == 3 and rows[0][0] <= trades[0]["time"] <= rows[-1][6]
    assert web.get("klines", **symbol, interval="1M", startTime=10**17) == []
    assert web.get("klines", **symbol, interval="1w", endTime=0) == []
    assert abs(web.get("time")["serverTime"] - now()) < 60_000
    assert refusal(web.get, "klines", **symbol, interval="1s")[1] == -1120
    assert refusal(web.get, "klines", **symbol, interval="1m", timeZone="8")[1] == -1130
    assert refusal(web.get, "ticker/price", symbols="[1]")[1] == -1100


def test_only_opened_markets_are_listed_and_two_of_one_name_are_kept_apart(api, exchange):
    web, stem, tail = HttpClient(exchange.http_port()), fresh("x").upper(), fresh("z").upper()
    lots = {"base_lot_size": "1000", "quote_lot_size": "1", "tick_size": "1000"}
    unopened = Book(api)
    unopened.buy(unopened.trader(), 1, 1)

    def open_market(base, quote):
        names = {
            "base_denom": api.new_asset(symbol=base),
            "quote_denom": api.new_asset(symbol=quote),
        }
        api.OpenMarket(**names, lots=lots)
        return {one["symbol"]: one["baseDenom"] for one in web.get("exchangeInfo")["symbols"]}

    assert f"{stem}A{tail}" in open_market(f"{stem}a", tail)
    listed = open_market(stem, f"A{tail}")
    assert {f"{stem}A_{tail}", f"{stem}_A{tail}"} <= listed.keys()
    assert unopened.base not in listed.values()
    assert refusal(web.get, "depth", symbol=f"{stem}A{tail}")[1] == -1121


def test_no_two_assets_share_a_name():
    assets = [Asset("sat", 8, "BTC"), *(Asset(one, 0) for one in ("btc", "a_b", "a/b", "ibc/x"))]
    names = [asset.name for asset in name_assets(assets).values()]
    assert len(set(names)) == 5 and "BTC" not in names and names[-1] == "IBC-X"


def seconds(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("3m", "2024-02-29T13:45", "2024-02-29T13:48"),
        ("8h", "2024-02-29T08:00", "2024-02-29T16:00"),
        ("1w", "2024-02-26", "2024-03-04"),
        ("1M", "2024-02-01", "2024-03-01"),
    ],
)
def test_where_a_kline_starts_and_ends(name, start, end):
    interval = klines.INTERVALS[name]
    number = interval.number_at(seconds("2024-02-29T13:47:59"))
    assert interval.start_of(number) == seconds(start)
    assert interval.start_of(number + 1) == seconds(end)


@pytest.mark.parametrize(
    ("numbers", "most", "expected"),
    [
        (range(9), 9, "2:7,9,5,5 3:5,5,5,5 4:5,5,5,5 5:6,6,6,6 6:6,6,6,6 7:6,6,6,6 8:6,6,6,6"),
        (range(9), 2, "2:7,9,5,5 3:5,5,5,5"),
        (range(4, 6), 9, "4:5,5,5,5 5:6,6,6,6"),
        (range(2), 9, ""),
    ],
)
async def test_a_kline_with_no_trade_is_flat_at_the_last_close(numbers, most, expected):
    """The candles come from a table, since an exchange would take half an hour to make them."""
    by_minute = {6: "7", 7: "9", 8: "5", 16: "6"}

    async def rpc(request):
        assert WIDTHS[request.interval] == 60
        found = [
            market_data_pb2.Candle(
                start_time=Timestamp(seconds=60 * minute),
                volume="1",
                quote_volume=price,
                **{name: {"value": price} for name in ("open", "high", "low", "close")},
            )
            for minute, price in by_minute.items()
            if request.start_time.seconds <= 60 * minute < request.end_time.seconds
        ]
        cut = found[: request.limit] if request.forward else found[-request.limit :]
        return market_data_pb2.ListCandlesResponse(candles=cut)

    symbol = type("Symbol", (), {"denoms": {}})
    found = await klines.read(rpc, symbol, klines.INTERVALS["3m"], numbers, most)
    assert " ".join(f"{k.number}:{k.open},{k.high},{k.low},{k.close}" for k in found) == expected
