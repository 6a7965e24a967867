"""A query of the history is charged to its caller, and a forged page token gains nothing."""

import asyncio
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from crossbook_bus.formats import NEWEST
from crossbook_common.history.search import MAX_INTEGER, Search
from crossbook_common.history.sql_records import DayRecord
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.page_tokens import Bookmark
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.settings import Limits
from testbed.api import Api, Book
from tests.support.refusals import refusal
from tests.support.rpc import refused
from tests.support.streams import running, signed_in, trade


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limited")
    with running("embedded", folder, row_limit=50, exempt_addresses="none") as stack_and_api:
        yield stack_and_api


def test_a_token_cannot_make_a_query_wait_for_entries_that_were_never_written(limited):
    book = Book(limited[1])
    trade(book, 1, book.trader())
    token = Bookmark([MAX_INTEGER], 0, (5,)).token()

    with refused("INVALID_INPUT", "not a next_page_token"):
        book.api.with_key("").ListTrades(**book.names, page_token=token)


def test_waiting_for_the_history_is_charged_and_live_queries_go_on(limited):
    stack, api = limited
    own = signed_in(api, ann := (book := Book(api)).trader())
    with closing(sqlite3.connect(stack.folder / "data/history.db", timeout=60)) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        api.deposit(ann, book.base, 1)

        with refused("HISTORY_UNAVAILABLE", "yet to catch up"):
            Api(own.target, own.key, own.channel, timeout=3).GetStatement()

    with refused("OVERLOADED", f"{ann}, in the history may read 50 rows a second"):
        own.GetStatement()
    assert own.GetBalances().balances


async def test_an_abandoned_search_is_paid_for_and_is_not_joined_by_more():
    searches, done = [], asyncio.Event()

    async def find(*_):
        searches.append(asyncio.current_task())
        await done.wait()
        return [None] * 1000

    async def entries(_):
        return {}

    state = SimpleNamespace(budgets=Budgets(Limits(rows_per_second=100)))
    reader = HistoryReader(state, SimpleNamespace(find=find, entries=entries), lambda: NEWEST)
    caller, search = Caller("ann"), Search(DayRecord, {}, ("time",), backwards=True)
    caller.rate, caller.timeout_seconds = 1, 0.02
    for _ in range(5):
        with refusal("HISTORY_UNAVAILABLE"):
            await reader.page([], search, 1, caller)
    done.set()
    await asyncio.wait(searches)

    assert len(searches) == 1
    with refusal("OVERLOADED"):
        await reader.page([], search, 1, caller)
