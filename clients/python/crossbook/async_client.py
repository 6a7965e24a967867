"""`AsyncClient` is assembled from the groups of methods in `calls/`."""

from crossbook.calls.admin import AdminCalls
from crossbook.calls.api_keys import KeyCalls
from crossbook.calls.funds import FundsCalls
from crossbook.calls.history import HistoryCalls
from crossbook.calls.trading import TradingCalls


class AsyncClient(TradingCalls, AdminCalls, FundsCalls, KeyCalls, HistoryCalls):
    """An AsyncClient is a connection to an exchange, for the tasks of one event loop.

    async with AsyncClient("127.0.0.1:50051", key) as client:
        order = await client.buy("BTC/USDT", Decimal("0.25"), price=64_000)

    Amounts and prices are exact Decimals, in whole units unless `units="atoms"`. A request is
    retried for up to `timeout` seconds, and every failure is a CrossbookError.
    """
