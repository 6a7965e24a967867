"""Tests of candles and the ticker at chosen times, with a matcher's core as the writer."""

import random
from fractions import Fraction
from itertools import groupby, product

import orjson
import pytest

from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.envelope import RecordHeader
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.topology import HISTORY
from crossbook_common.records.messages import CatalogRow, Enter, Grant, OpenLedger
from crossbook_common.records.orders import Terms
from crossbook_common.sharding import REGISTRY_SHARD, ROLES, matcher_of
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import GTC
from crossbook_common.values.price import parse_price
from crossbook_common.values.times import DAY, HOUR, MINUTE, NANOSECONDS
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.market_data.live_books import LiveBooks
from crossbook_gateway.market_data.tickers import TickerViews
from crossbook_gateway.market_data.trades import TradeViews
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feed_sync import FeedSync
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.settings import Limits
from crossbook_gateway.streaming.pacing import Pacer
from crossbook_history.database import HistoryDatabase, file_url
from crossbook_history.reader import SqlArchive
from crossbook_history.recorder import LogRetention, Recorder
from crossbook_matcher.core import Matcher

PUBLIC = Caller("anyone")
PUBLIC.timeout_seconds = 15
MIDNIGHT = 20_000 * DAY
INTERVALS = {"1M": 1, "5M": 5, "15M": 15, "30M": 30, "1H": 60, "4H": 240, "1D": 1440}
DIRECT = {"base_denom": "gold", "quote_denom": "cash"}
INVERSE = {"base_denom": "cash", "quote_denom": "gold"}


class Market:
    def __init__(self, database, topology, history=None):
        self._database, self._topology = database, topology
        self._shard, self._offset = matcher_of(topology, "gold", "cash"), -1
        self._core, self._ticket = Matcher(topology, 0), 0
        # Each trade is (Unix seconds, gold, cash).
        self.trades = []
        state = StateReader(FeedSync(database, database, topology, 10), database, Budgets(Limits()))
        catalog, pacer = CatalogCache(state), Pacer(lambda: 0)
        self.second = MIDNIGHT + 10_000 * DAY
        clock = Clock(lambda: self.second * NANOSECONDS)
        self._history = history
        archive = history and SqlArchive(history, topology.exchange_id)
        self.service = TradeViews(
            state, catalog, pacer, HistoryReader(state, archive, lambda: NEWEST), clock
        )
        self.tickers = TickerViews(state, catalog, LiveBooks(state, catalog), pacer, clock)

    def keep_candles(self, count):
        self._core.handle(CatalogRow(row_keys.PARAMS, f'{{"candle_history":{count}}}'), "", 0)

    def trade(self, second, price, gold=1, nanos=0):
        for buy in (False, True):
            self._ticket += 1
            terms = Terms("ann", "o", "gold", "cash", buy, False, GTC, parse_price(price), gold)
            request = Enter(self._ticket, terms, Grant(10**40))
            self._core.handle(request, "", second * NANOSECONDS + nanos)
        self.trades.append((second, gold, gold * Fraction(price)))

    async def checkpoint(self):
        changes = self._core.take_changes()
        assert await self._database.save(self._shard, self._offset, self._offset + 1, changes)
        self._offset += 1

    def open_ledger(self):
        self._core.handle(OpenLedger(1), "", 0)

    async def record(self):
        records = self._core.outbox.take_numbered(str(self._shard), {}, RecordHeader(0, NEWEST))
        await self._database.append([one for one in records if one[0].topic == HISTORY])
        recorder = Recorder(self._database, self._topology, self._history, LogRetention(1))
        await recorder.follow(await recorder.open(), until_idle=True)
        # Skip the registry's request to open the ledger, since no runner is here to read it.
        await self._database.save(REGISTRY_SHARD, 0, 1, {})

    async def restart(self):
        await self.checkpoint()
        self._core = Matcher(self._topology, 0)
        for key, row in sorted((await self._database.load(self._shard))[1].items()):
            self._core.restore(key, row)
        self._core.restored()

    async def candles(self, interval, view=DIRECT, **fields):
        request = api.ListCandlesRequest(**view, interval=f"CANDLE_INTERVAL_{interval}", **fields)
        return [figures(one) for one in (await self.service.list_candles(request, PUBLIC)).candles]

    def expected(self, interval, view=DIRECT):
        width, candles = INTERVALS[interval] * MINUTE, []
        for start, trades in groupby(self.trades, lambda trade: trade[0] // width * width):
            legs = [trade[1:] if view is DIRECT else trade[:0:-1] for trade in trades]
            prices = [Fraction(quote) / base for base, quote in legs]
            volumes = map(sum, zip(*legs, strict=True))
            ohlc = (prices[0], max(prices), min(prices), prices[-1])
            candles.append((start, *ohlc, *volumes, len(legs)))
        return candles


def figures(candle):
    prices = (candle.open, candle.high, candle.low, candle.close)
    exact = (Fraction(int(price.numerator), int(price.denominator)) for price in prices)
    volumes = int(candle.volume), int(candle.quote_volume)
    return (candle.start_time.seconds, *exact, *volumes, candle.trades)


@pytest.fixture
async def market(request, tmp_path):
    database = Sqlite(tmp_path)
    topology = await genesis.create(database, ROLES, 1)
    assets = {
        row_keys.asset(denom): orjson.dumps({"denom": denom, "decimals": 0}).decode()
        for denom in DIRECT.values()
    }
    await database.save(REGISTRY_SHARD, -1, 0, assets)
    history = HistoryDatabase(file_url(tmp_path)) if hasattr(request, "param") else None
    yield Market(database, topology, history)
    database.close()


def test_every_interval_of_the_api_is_tested_here():
    offered = {name.removeprefix("CANDLE_INTERVAL_") for name, _ in api.CandleInterval.items()}
    assert offered == {"UNSPECIFIED", *INTERVALS}


@pytest.mark.parametrize("interval", INTERVALS)
async def test_a_candle_holds_its_first_and_last_nanosecond(market, interval):
    width = INTERVALS[interval] * MINUTE
    market.trade(MIDNIGHT - 1, "9", nanos=NANOSECONDS - 1)
    market.trade(MIDNIGHT, "3")
    market.trade(MIDNIGHT + width - 1, "5", gold=2, nanos=NANOSECONDS - 1)
    market.trade(MIDNIGHT + width, "7")
    market.trade(MIDNIGHT + 3 * width, "2")
    await market.checkpoint()

    assert await market.candles(interval) == [
        (MIDNIGHT - width, 9, 9, 9, 9, 1, 9, 1),
        (MIDNIGHT, 3, 5, 3, 5, 3, 13, 2),
        (MIDNIGHT + width, 7, 7, 7, 7, 1, 7, 1),
        (MIDNIGHT + 3 * width, 2, 2, 2, 2, 1, 2, 1),
    ]


async def test_seeded_trades_give_exact_candles_in_any_range_from_both_directions(market):
    rng, second = random.Random(3), MIDNIGHT
    for number in range(600):
        second += rng.choice((0, 1, 20, 59, 60, 61, 300, 4000))
        price = f"{rng.randrange(100) * 10 + 3}e-2"
        market.trade(second, price, 100 * rng.choice((1, 7, 2**70)))
        if number % 100 == 0:
            await market.restart()
    await market.checkpoint()

    for interval in INTERVALS:
        for view in (DIRECT, INVERSE):
            expected = market.expected(interval, view)
            assert await market.candles(interval, view, limit=1000) == expected
            assert await market.candles(interval, view) == expected[-100:]
            for _ in range(10):
                start, end = (rng.choice(expected)[0] + rng.choice((-1, 0, 1)) for _ in range(2))
                limit = rng.choice((1, 2, 50))
                bounds = {"start_time": {"seconds": start}, "end_time": {"seconds": end}}
                found = await market.candles(interval, view, **bounds, limit=limit)
                assert found == [one for one in expected if start <= one[0] < end][-limit:]


@pytest.mark.parametrize("step", [MINUTE, HOUR])
async def test_old_candles_are_evicted_and_none_is_left_with_a_part_missing(market, step):
    market.keep_candles(1440)
    for number in range(1440 + 127):
        market.trade(MIDNIGHT + number * step, str(1 + number % 9))
        if number == 1500:
            await market.restart()
    await market.checkpoint()

    for interval, minutes in INTERVALS.items():
        oldest = await market.candles(
            interval, end_time={"seconds": MIDNIGHT + 400 * step}, limit=1000
        )
        expected = [one for one in market.expected(interval) if one[0] < MIDNIGHT + 400 * step]
        assert oldest == expected[-len(oldest) :], interval
        if minutes * MINUTE == step:
            assert MIDNIGHT < oldest[0][0] <= MIDNIGHT + 127 * step


async def test_the_ticker_covers_this_minute_and_the_1439_before(market):
    market.trade(MIDNIGHT + MINUTE - 1, "9")
    market.trade(MIDNIGHT + MINUTE, "2", gold=10)
    market.trade(MIDNIGHT + DAY - 5, "4")
    await market.checkpoint()

    async def ticker(second, view=DIRECT):
        market.second = second
        return await market.tickers.get_ticker(api.GetTickerRequest(**view), PUBLIC)

    assert figures((await ticker(MIDNIGHT + DAY - 1)).day) == (MIDNIGHT, 9, 9, 2, 4, 12, 33, 3)
    assert figures((await ticker(MIDNIGHT + DAY)).day) == (MIDNIGHT + MINUTE, 2, 4, 2, 4, 11, 24, 2)
    half, quarter = Fraction(1, 2), Fraction(1, 4)
    inverted = (await ticker(MIDNIGHT + DAY, INVERSE)).day
    assert figures(inverted)[1:] == (half, half, quarter, quarter, 24, 11, 2)
    quiet = await ticker(MIDNIGHT + 2 * DAY)
    assert (quiet.HasField("day"), quiet.last_trade.trade_id) == (False, 3)


@pytest.mark.parametrize("error", [DAY, -DAY, 3 * MINUTE, -MIDNIGHT + MINUTE])
async def test_trades_under_a_wrong_clock_leave_the_later_candles_right(market, error):
    market.trade(MIDNIGHT, "2")
    market.trade(MIDNIGHT + 1 + error, "9")
    await market.restart()
    market.trade(MIDNIGHT + 2, "3")
    market.trade(MIDNIGHT + MINUTE, "4")
    await market.checkpoint()
    market.second = MIDNIGHT + MINUTE

    ticker = await market.tickers.get_ticker(api.GetTickerRequest(**DIRECT), PUBLIC)

    assert figures(ticker.day)[1:] == (2, 4, 2, 4, 3, 9, 3)
    assert (await market.candles("1M"))[-2:] == [
        (MIDNIGHT, 2, 3, 2, 3, 2, 5, 2),
        (MIDNIGHT + MINUTE, 4, 4, 4, 4, 1, 4, 1),
    ]


async def test_forward_gives_the_oldest_of_a_range(market):
    for minute in range(100):
        market.trade(MIDNIGHT + minute * MINUTE, "2")
    await market.checkpoint()

    found = await market.candles("5M", start_time={"seconds": MIDNIGHT + 1}, limit=3, forward=True)

    assert found == (await market.candles("5M"))[1:4]


@pytest.mark.slow
@pytest.mark.parametrize("market", ["with a history"], indirect=True)
async def test_candles_reach_back_through_the_history(market):
    rng, second = random.Random(3), MIDNIGHT
    for number in range(300):
        if number == 40:
            market.open_ledger()
            market.keep_candles(2)
        second += rng.choice([1, 50, 700, 9000])
        market.trade(second, str(rng.choice([1, 3, 7, 11])), rng.randrange(1, 9))
    await market.record()
    await market.restart()
    await market.checkpoint()

    for interval, view in product(INTERVALS, (DIRECT, INVERSE)):
        whole = market.expected(interval, view)
        start, end = ({"seconds": whole[at][0]} for at in (1, 5))
        assert await market.candles(interval, view, limit=1000) == whole
        assert await market.candles(interval, view, limit=3, forward=True) == whole[:3]
        assert await market.candles(interval, view, start_time=start, end_time=end) == whole[1:5]
        assert await market.candles(interval, view, end_time=end, limit=2) == whole[3:5]
