"""The blocking client runs AsyncClient's methods on an event loop in a background thread."""

import asyncio
import os
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from datetime import datetime
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from crossbook import records
from crossbook.async_client import AsyncClient
from crossbook.calls.history import Listing
from crossbook.calls.local_book import LocalBook
from crossbook.calls.session import ClientSettings
from crossbook.calls.trading import AccountUpdate
from crossbook.errors import CrossbookError
from crossbook.orders import Order
from crossbook.records import OrderBook
from crossbook.transport.streams import Stream, Updates

P = ParamSpec("P")
T = TypeVar("T")
Async = TypeVar("Async")
_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None
# This is the id of the process in which the loop's thread runs.
_loop_process: int | None = None


def _wait(work: Coroutine[Any, Any, T]) -> T:
    global _loop, _loop_process
    if _loop_process not in (None, os.getpid()):
        work.close()
        raise CrossbookError(
            "this process was forked from one that had used a Client, which gRPC does not survive; "
            "start it with multiprocessing's 'spawn' method, or fork before the first call"
        )
    with _lock:
        if _loop is None:
            _loop, _loop_process = asyncio.new_event_loop(), os.getpid()
            threading.Thread(target=_loop.run_forever, name="crossbook", daemon=True).start()
    future = asyncio.run_coroutine_threadsafe(work, _loop)
    try:
        return future.result()
    finally:
        # After Ctrl-C, the work must not continue in the background.
        future.cancel()


class _Blocking(Iterator[T]):
    def __init__(self, inner: Stream[T] | Updates[T] | LocalBook) -> None:
        self._inner = inner

    def __enter__(self) -> Self:
        _wait(self._inner.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        _wait(self._inner.close())

    def __next__(self) -> T:
        return self.next()

    def next(self, timeout: float | None = None) -> T:
        """Return the next entry, or raise TimeoutError after `timeout` seconds and lose nothing."""
        arrival: Coroutine[Any, Any, Any] = self._inner.__anext__()
        try:
            entry: T = _wait(asyncio.wait_for(arrival, timeout))
        except StopAsyncIteration:
            raise StopIteration from None
        return entry


class BlockingStream(_Blocking[T]):
    """This is the blocking form of `Stream`, for `with` and `for`."""

    _inner: Stream[T]

    @property
    def cursor(self) -> int | None:
        return self._inner.cursor

    @property
    def mark(self) -> int:
        return self._inner.mark


class BlockingUpdates(_Blocking[T]):
    """This is the blocking form of `Updates`, for `with` and `for`."""


class BlockingLocalBook(_Blocking[OrderBook]):
    """This is the blocking form of `LocalBook`, for `with` and `for`."""

    _inner: LocalBook

    @property
    def latest(self) -> OrderBook | None:
        return self._inner.latest

    @property
    def resyncs(self) -> int:
        return self._inner.resyncs


class BlockingListing(Iterator[T]):
    """This is the blocking form of `Listing`, for `for`."""

    def __init__(self, inner: Listing[T]) -> None:
        self._inner = inner
        self._page = deque[T]()

    def __next__(self) -> T:
        if not self._page:
            self._page += _wait(self._inner.next_page())
        if not self._page:
            raise StopIteration
        return self._page.popleft()

    @property
    def last_time(self) -> datetime | None:
        return self._inner.last_time


def _wrap(
    method: Callable[Concatenate[AsyncClient, P], Async], make_blocking: Callable[[Async], T]
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def call(client: "Client", /, *args: P.args, **keywords: P.kwargs) -> T:
        return make_blocking(method(client._inner, *args, **keywords))

    return call


def _call(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    return _wrap(method, _wait)


class Client(ClientSettings):
    """A Client is a connection to an exchange. It has the methods of AsyncClient, without `await`.

    with Client("127.0.0.1:50051", key) as client:
        order = client.buy("BTC/USDT", Decimal("0.25"), price=64_000)

    Threads may share one, and their commands then share batches.
    """

    def __post_init__(self) -> None:
        self._inner = AsyncClient(**vars(self))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _call(AsyncClient.close)

    params = _call(AsyncClient.params)
    block = _call(AsyncClient.block)
    assets = _call(AsyncClient.assets)
    asset = _call(AsyncClient.asset)
    market = _call(AsyncClient.market)
    markets = _call(AsyncClient.markets)
    books = _call(AsyncClient.books)
    order_book = _call(AsyncClient.order_book)
    book_orders = _call(AsyncClient.book_orders)
    trades = _call(AsyncClient.trades)
    candles = _call(AsyncClient.candles)
    ticker = _call(AsyncClient.ticker)
    tickers = _call(AsyncClient.tickers)
    stream_tickers = _wrap(AsyncClient.stream_tickers, BlockingUpdates[records.Ticker])
    stream_candles = _wrap(AsyncClient.stream_candles, BlockingUpdates[records.Candle])
    local_book = _wrap(AsyncClient.local_book, BlockingLocalBook)
    stream_trades = _wrap(AsyncClient.stream_trades, BlockingStream[records.Trade])

    identity = _call(AsyncClient.identity)
    buy = _call(AsyncClient.buy)
    sell = _call(AsyncClient.sell)
    cancel = _call(AsyncClient.cancel)
    modify = _call(AsyncClient.modify)
    submit = _call(AsyncClient.submit)
    cancel_all = _call(AsyncClient.cancel_all)
    cancel_all_after = _call(AsyncClient.cancel_all_after)
    order = _call(AsyncClient.order)
    orders = _call(AsyncClient.orders)
    closed_orders = _call(AsyncClient.closed_orders)
    fills = _call(AsyncClient.fills)
    balances = _call(AsyncClient.balances)
    balance = _call(AsyncClient.balance)
    stream_account = _wrap(AsyncClient.stream_account, BlockingStream[AccountUpdate])

    create_key = _call(AsyncClient.create_key)
    revoke_key = _call(AsyncClient.revoke_key)
    keys = _call(AsyncClient.keys)
    update_params = _call(AsyncClient.update_params)
    halt = _call(AsyncClient.halt)
    resume = _call(AsyncClient.resume)
    create_asset = _call(AsyncClient.create_asset)
    update_asset = _call(AsyncClient.update_asset)
    open_market = _call(AsyncClient.open_market)
    update_market = _call(AsyncClient.update_market)
    set_fees = _call(AsyncClient.set_fees)
    deposit = _call(AsyncClient.deposit)
    withdraw = _call(AsyncClient.withdraw)
    transfer = _call(AsyncClient.transfer)
    clawback = _call(AsyncClient.clawback)
    set_frozen = _call(AsyncClient.set_frozen)
    set_whitelist_limit = _call(AsyncClient.set_whitelist_limit)
    accounts = _call(AsyncClient.accounts)
    holders = _call(AsyncClient.holders)
    supply = _call(AsyncClient.supply)
    reference = _call(AsyncClient.reference)
    cancel_orders_by_asset = _call(AsyncClient.cancel_orders_by_asset)
    sync = _call(AsyncClient.sync)

    statement = _wrap(AsyncClient.statement, BlockingListing[records.StatementLine])
    export_orders = _wrap(AsyncClient.export_orders, BlockingListing[Order])
    export_fills = _wrap(AsyncClient.export_fills, BlockingListing[records.Fill])
    export_trades = _wrap(AsyncClient.export_trades, BlockingListing[records.BookedTrade])
    daily_totals = _wrap(AsyncClient.daily_totals, BlockingListing[records.DailyTotal])
    actions = _wrap(AsyncClient.actions, BlockingListing[records.Action])
