"""This test resumes streams on an exchange that has been restored from a backup."""

import shutil

import pytest

import crossbook
from testbed.api import Api
from testbed.stack import Stack
from tests.support.instrument import Instrument

pytestmark = pytest.mark.slow


def test_a_stream_from_before_a_restore_fails_by_name(tmp_path):
    with Stack("embedded", tmp_path, partitions=1).start_all() as stack:
        instrument = Instrument(Api(stack.target, stack.key))
        instrument.api.lift_limits()
        client = crossbook.Client(stack.target, instrument.trader()[1])
        openers = (client.stream_account, lambda **at: client.stream_trades(instrument.pair, **at))

        def trade(count):
            for _ in range(count):
                client.sell(instrument.pair, 1, 5), client.buy(instrument.pair, 1, 5)

        def positions():
            with openers[0]() as updates, openers[1]() as trades:
                trade(1)
                next(updates), next(trades)
                return [{"cursor": one.cursor, "mark": one.mark} for one in (updates, trades)]

        def while_stopped(step, *paths):
            stack.terminate("up")
            step(*paths, dirs_exist_ok=True)
            stack.await_ready(stack.start("up"))

        kept = positions()
        while_stopped(shutil.copytree, tmp_path / "data", tmp_path / "backup")
        lost = positions()
        while_stopped(shutil.copytree, tmp_path / "backup", tmp_path / "data")

        # Try before the exchange has counted past the cursor, and after identical trades.
        for count in (0, 2):
            trade(count)
            for opener, position in zip(openers, lost, strict=True):
                with pytest.raises(crossbook.HistoryChanged), opener(**position):
                    pass
        for opener, position in zip(openers, kept, strict=True):
            with opener(**position) as stream:
                next(stream)
                assert stream.cursor == position["cursor"] + 1
        client.close()
