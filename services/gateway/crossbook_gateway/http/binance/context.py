"""The state that Binance's endpoints share, and that of one request."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.values.errors import Reason, quoted
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.api import Api
from crossbook_gateway.history.query_range import QueryRange
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.params import MILLISECOND, RequestParams
from crossbook_gateway.http.binance.signing import ReceiveWindow
from crossbook_gateway.http.binance.symbols import Symbol, SymbolTable
from crossbook_gateway.replica.market_list import MarketList

Json = dict[str, Any]
DEFAULT_ROWS, MAX_ROWS = 500, 1000


def milliseconds(time: Timestamp) -> int:
    return time.seconds * 1000 + time.nanos // MILLISECOND


class BinanceContext:
    def __init__(self, api: Api) -> None:
        self.api, self.symbol_table = api, MarketList(api.state, SymbolTable.make)

    def now(self) -> int:
        """Return the exchange's time in Unix milliseconds."""
        return self.api.now() // MILLISECOND

    async def symbol(self, name: str) -> Symbol:
        found = (await self.symbol_table.recent()).by_name.get(name)
        found = found or (await self.symbol_table.latest()).by_name.get(name)
        if found is None:
            message = f"there is no opened market {quoted(name)}; see exchangeInfo"
            raise BinanceRefusal(ErrorCode.SYMBOL, message, Reason.NOT_FOUND)
        return found


@dataclass
class Call:
    """One admitted request, with the helpers that its handler needs."""

    context: BinanceContext
    caller: Caller
    params: RequestParams
    # Only a signed request has a meaningful window.
    window: ReceiveWindow

    @property
    def api(self) -> Api:
        return self.context.api

    @cached_property
    def command_payer(self) -> Caller:
        """Return the caller to charge for a command's reads. It has its own budget, so that a
        command never waits behind the account's queries."""
        return self.caller.with_own_budget("trading")

    async def rpc(self, request: Message) -> Any:
        """Call the gateway's own method for this request, and return its response."""
        return await self.api.invoke(request, self.caller)

    async def charge_rows(self, rows: int) -> None:
        """Charge the row limit for a response that is built from memory."""
        async with self.api.budgets.throttle_read(self.caller):
            self.api.budgets.debit_rows(self.caller, rows)

    async def symbol(self) -> Symbol:
        return await self.context.symbol(self.params.text("symbol"))

    async def symbols(self) -> list[Symbol] | None:
        """Return the markets in `symbol` or `symbols`, or None if the request has neither."""
        if "symbol" in self.params:
            self.params.forbid("symbol", "symbols")
            return [await self.symbol()]
        if "symbols" in self.params:
            return [await self.context.symbol(name) for name in self.params.names("symbols")]
        return None

    def query_range(self, id_param: str) -> QueryRange:
        """Return the rows to list: the oldest from the start if the request gives one, and
        otherwise the newest. `id_param` names the parameter that holds the first id."""
        params = self.params
        start, end = params.period()
        limit = params.limit(DEFAULT_ROWS, MAX_ROWS)
        forward = id_param in params or "startTime" in params
        return QueryRange(limit, forward, params.integer(id_param, 0), start=start, end=end)
