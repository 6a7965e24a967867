"""What every request of this API is served from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.values.errors import Reason, quoted
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.api import Api
from crossbook_gateway.history.query_range import QueryRange
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.params import MILLISECOND, Params
from crossbook_gateway.http.binance.signing import Window
from crossbook_gateway.http.binance.symbols import Symbol, Symbols
from crossbook_gateway.replica.market_list import MarketList

Json = dict[str, Any]
USUAL_ROWS, MOST_ROWS = 500, 1000


def milliseconds(time: Timestamp) -> int:
    return time.seconds * 1000 + time.nanos // MILLISECOND


class BinanceContext:
    def __init__(self, api: Api) -> None:
        self.api, self.listing = api, MarketList(api.state, Symbols.make)

    def now(self) -> int:
        """In Unix milliseconds."""
        return self.api.now() // MILLISECOND

    async def symbol(self, name: str) -> Symbol:
        found = (await self.listing.recent()).by_name.get(name)
        found = found or (await self.listing.latest()).by_name.get(name)
        if found is None:
            message = f"there is no opened market {quoted(name)}; see exchangeInfo"
            raise Rejected(Code.SYMBOL, message, Reason.NOT_FOUND)
        return found


@dataclass
class Call:
    """One request that has been let in."""

    venue: BinanceContext
    caller: Caller
    params: Params
    # Of a signed one.
    window: Window

    @property
    def api(self) -> Api:
        return self.venue.api

    @cached_property
    def trader(self) -> Caller:
        """Pays for what a command reads, which then never waits behind the account's queries."""
        return self.caller.with_own_budget("trading")

    async def ask(self, request: Message) -> Any:
        return await self.api.ask(request, self.caller)

    async def pay(self, rows: int) -> None:
        """For an answer that is made from memory."""
        async with self.api.budgets.turn_to_read(self.caller):
            self.api.budgets.debit_rows(self.caller, rows)

    async def symbol(self) -> Symbol:
        return await self.venue.symbol(self.params.text("symbol"))

    async def symbols(self) -> list[Symbol] | None:
        """Those in `symbol` or `symbols`. None if the call has neither."""
        if "symbol" in self.params:
            self.params.forbid("symbol", "symbols")
            return [await self.symbol()]
        if "symbols" in self.params:
            return [await self.venue.symbol(name) for name in self.params.names("symbols")]
        return None

    def span(self, first: str) -> QueryRange:
        """With a start, the oldest rows from there on; otherwise the newest."""
        params = self.params
        start, end = params.period()
        limit = params.limit(USUAL_ROWS, MOST_ROWS)
        forward = first in params or "startTime" in params
        return QueryRange(limit, forward, params.whole(first, 0), start=start, end=end)
