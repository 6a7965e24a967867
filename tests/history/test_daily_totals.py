"""The report counts exactly the trades in its range."""

from contextlib import closing, suppress
from datetime import UTC, datetime
from random import Random

import pytest

from crossbook_common.history.search import Search
from crossbook_common.history.sql_records import DayRecord, FillRecord, TradeRecord
from crossbook_common.values.times import DAY, NANOSECONDS
from crossbook_gateway.history import daily_totals
from crossbook_gateway.history.page_tokens import Bookmark, read_token
from crossbook_history import bulk, schema, tables
from crossbook_history.database import HistoryDatabase, file_url
from crossbook_history.reader import SqlArchive
from crossbook_history.totals import Totals
from testbed.api import Api
from testbed.stack import Stack
from tests.formats.fixture import unpack
from tests.support.history import everything
from tests.support.rpc import refused

HOUR = DAY * NANOSECONDS // 24


def figures(api, book, **period):
    totals = everything(api.ListDailyTotals, "totals", page_size=2, **period)
    own = [one for one in totals if one.base_denom == book.base]
    names = ("trades", "volume", "quote_volume", "base_fees", "quote_fees")
    return [sum(int(getattr(one, name)) for one in own) for name in names]


def test_ranges_that_meet_share_no_trade_and_no_fee(api, book):
    api.SetFees(**book.names, maker_fee_bps=100, taker_fee_bps=200)
    ann, bob = book.trader(), book.trader()
    book.sell(ann, 1000, 2), book.buy(bob, 1000, 2)
    book.buy(ann, 100, 3), book.sell(bob, 100, 3)
    book.sell(ann, 500, 2), book.inverse().sell(ann, 1000, "5e-1")
    api.Sync()
    _, second, third = (one.time for one in api.ListTrades(**book.names).trades[::-1])

    assert figures(api, book, end_time=second) == [1, 1000, 2000, 20, 20]
    assert figures(api, book, start_time=second, end_time=third) == [1, 100, 300, 1, 6]
    assert figures(api, book, start_time=third) == [1, 500, 1000, 10, 10]
    assert figures(api, book) == [3, 1600, 3300, 31, 36]
    assert figures(api, book, start_time=third, end_time=third) == [0, 0, 0, 0, 0]


def test_a_day_from_before_the_ledger_opened_is_given_whole_or_refused(tmp_path):
    with Stack("embedded", tmp_path) as stack:
        unpack("v1", tmp_path / "data")
        api = Api(stack.start_all().target, stack.key)
        day = api.ListDailyTotals().totals[0].day
        date = datetime.fromtimestamp(day.seconds, UTC).date()

        assert api.ListDailyTotals(start_time=day, end_time={"seconds": day.seconds + DAY}).totals
        with refused("NO_HISTORY", f"the range cuts {date}"):
            api.ListDailyTotals(start_time={"seconds": day.seconds, "nanos": 1})


def random_trades(random):
    """Return trades on three pairs over four days, each with its taker's and maker's fills."""
    made, ids = [], dict.fromkeys("bcd", 0)
    for number, hour in enumerate(sorted(random.choices(range(96), k=120)), 1):
        quote, buys, time = random.choice("bcd"), random.random() < 0.5, hour * HOUR
        ids[quote] += 1
        atoms, fees = ([str(random.randrange(2**70)) for _ in range(2)] for _ in range(2))
        trade = TradeRecord(
            "a", quote, ids[quote], *atoms, buys, time, "a", "t", number, "m", -number
        )
        fills = [
            FillRecord(
                who, number, order, "o", "a", quote, buy, ids[quote], False, "1", "1", fee, time
            )
            for who, order, buy, fee in zip(
                "tm", (number, -number), (buys, not buys), fees, strict=True
            )
        ]
        made.append((trade, fills))
    return made


def days_of(trades):
    """Return the totals that the history would keep if these were all the trades."""
    totals = Totals()
    for trade, fills in trades:
        totals.add_trade("a", trade.second_denom, "a", trade.row())
        for fill in fills:
            totals.add_fee(fill.row())
    return sorted(totals.merged_days([]))


@pytest.mark.parametrize("size", [1, 2, 100])
async def test_any_range_in_any_pages_gives_the_totals_of_its_trades(tmp_path, monkeypatch, size):
    monkeypatch.setattr(daily_totals, "_TRADES_PER_SEARCH", 3)
    monkeypatch.setattr(daily_totals, "_TRADES_PER_PAGE", 5)
    trades = random_trades(random := Random(size))

    def fill(connection):
        schema.migrate(connection)
        bulk.insert(connection, tables.TRADES, [trade for trade, _ in trades])
        bulk.insert(connection, tables.FILLS, [one for _, fills in trades for one in fills])
        bulk.insert(connection, tables.DAYS, days_of(trades))

    async def find(search, limit):
        if search.order == ("time", "trade_id") and random.random() < 0.2:
            raise TimeoutError
        return await SqlArchive(database, "").find(search, limit)

    async def read(search, at):
        """Repeat a call that is cut off, as a client does."""
        while True:
            with suppress(TimeoutError):
                return await totals.read(search, size, find, at)

    totals = daily_totals.DailyTotals()
    with closing(HistoryDatabase(file_url(tmp_path))) as database:
        database.transact(fill, writes=True)
        for _ in range(15):
            start, end = sorted(hour * HOUR for hour in random.choices(range(100), k=2))
            order = ("time", "first_denom", "second_denom")
            search = Search(DayRecord, {}, order, after=(start - 1,), before=(end,))
            pages = [await read(search, Bookmark([]))]
            while token := pages[-1].next_page_token:
                assert 0 < len(pages[-1].rows) <= size
                pages.append(await read(search, read_token(token, 0, search)))

            expected = days_of([one for one in trades if start <= one[0].time < end])
            assert [row for page in pages for row in page.rows] == expected
