"""Tests the helper process that writes the large batches of `crossbook up`."""

import signal
from contextlib import closing

import psutil
import pytest

from crossbook_history import helper as helper_module
from crossbook_history import schema
from crossbook_history.database import file_url
from testbed.stack import eventually
from tests.history.test_faults import embedded, trade, trading  # noqa: F401
from tests.support.history import adds_up, await_history, sql

pytestmark = pytest.mark.slow

TRADES = 1000


def helpers(stack):
    return psutil.Process(stack.processes["up"].pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def busy(embedded):  # noqa: F811
    _, book = trading(embedded)
    account = book.trader()
    trade(book, account, 1)
    assert helpers(embedded) == []
    trade(book, account, TRADES)
    (helper,) = helpers(embedded)
    return embedded, book, account, helper


def test_trading_and_the_history_go_on_when_it_freezes_and_is_killed(busy):
    stack, book, account, helper = busy
    helper.suspend()
    sides = [book.order(account, side, 1, 5) for _ in range(TRADES) for side in ("sell", "buy")]
    results = book.api.submit([{"place": order} for order in sides])
    assert all(result.HasField("order") for result in results)

    helper.kill()

    assert await_history(adds_up, book.api, account)
    assert sql(stack, "SELECT count(*) FROM trades") == [(1 + 2 * TRADES,)]
    assert "the history's helper was lost" in stack.log("up")
    stack.audit()
    stack.check_logs()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_it_does_not_outlive_the_exchange(busy, number):
    stack, _, _, helper = busy

    stack.processes["up"].send_signal(number)

    assert stack.processes["up"].wait(60) == (0 if number == signal.SIGTERM else -number)
    eventually(lambda: has_ended(helper), what="the helper to end")
    stack.check_logs()


def test_a_helper_that_hangs_is_killed_and_its_batch_is_written_without_it(tmp_path, monkeypatch):
    with closing(helper_module.DatabaseWithHelper(file_url(tmp_path))) as database:
        before = set(psutil.Process().children())
        database.transact_large(schema.migrate)
        (helper,) = set(psutil.Process().children()) - before
        helper.suspend()
        monkeypatch.setattr(helper_module, "_BATCH_TIMEOUT_SECONDS", 0.2)

        assert database.transact_large(schema.revision_of) == schema.REVISION
        assert has_ended(helper)
