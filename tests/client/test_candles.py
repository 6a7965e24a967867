"""These tests compare long ranges of candles with a plain list."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal as D
from fractions import Fraction
from random import Random

import pytest

from crossbook import Candle
from crossbook.calls import candles

HOUR = timedelta(hours=1)
ORIGIN = datetime(2020, 1, 1, tzinfo=UTC)


def candle(hour, price, trades=1):
    figures = (*[D(price)] * 4, (Fraction(price),) * 4, D(trades), D(trades))
    return Candle(ORIGIN + hour * HOUR, *figures, trades)


def within(listed, start, end, limit, forward):
    found = [
        one for one in listed if (start or one.start) <= one.start and (not end or one.start < end)
    ]
    return found[:limit] if forward else found[-limit:]


@pytest.mark.parametrize("seed", range(60))
async def test_paging_and_filling_give_what_one_long_list_would(seed, monkeypatch):
    monkeypatch.setattr(candles, "_PAGE", 7)
    random = Random(seed)
    hours = sorted(random.sample(range(10, 90), random.choice([1, 7, 40])))
    traded = [candle(hour, hour) for hour in hours]
    closes = {hour: max(one for one in hours if one <= hour) for hour in range(hours[0], 100)}
    filled = [candle(hour, close, int(hour == close)) for hour, close in closes.items()]
    start = random.choice([None, ORIGIN + random.uniform(0, 99) * HOUR])
    end = ORIGIN + random.uniform(0, 99) * HOUR
    asked = (start, end, random.choice([1, 7, 20, 10**9]), seed % 2 == 0)

    async def page(*bounds):
        assert bounds[2] <= 7
        return within(traded, *bounds)

    wanted = candles.CandleRange("1h", *asked)
    assert await candles.read(page, wanted) == within(traded, *asked)
    assert await candles.read_filled(page, wanted) == within(filled, *asked)


async def test_filling_goes_up_to_the_present_interval(instrument, ann):
    await ann.sell(instrument.pair, 1, 5), await ann.buy(instrument.pair, 1, 5)
    start = datetime.now(UTC) - timedelta(days=3)

    filled = await ann.candles(
        instrument.pair, "1d", start=start, limit=None, forward=True, fill=True
    )

    assert filled[:1] == await ann.candles(instrument.pair, "1d")
    assert datetime.now(UTC) - filled[-1].start < timedelta(days=1, minutes=1)
