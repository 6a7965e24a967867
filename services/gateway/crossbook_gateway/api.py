"""The API without a transport: it takes a method's name and a protobuf request, and returns a
response or raises Refusal or Unavailable.

The gRPC and HTTP listeners only translate. Every rule is at or below this layer.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any

from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology
from crossbook_common.history.search import Archive
from crossbook_common.v1 import admin_pb2, history_pb2, market_data_pb2, trading_pb2
from crossbook_gateway import metrics
from crossbook_gateway.access import streams
from crossbook_gateway.access.admission import Admission
from crossbook_gateway.access.api_keys import Authenticator
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.accounts.holdings import HoldingViews
from crossbook_gateway.accounts.order_search import OrderSearch
from crossbook_gateway.accounts.queries import AccountViews
from crossbook_gateway.accounts.trade_search import TradeSearch
from crossbook_gateway.commands.api_keys import KeyCommands
from crossbook_gateway.commands.catalog import CatalogCommands
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.commands.funds import FundsCommands
from crossbook_gateway.commands.registry_client import RegistryClient
from crossbook_gateway.commands.trading import TradingCommands
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.history.reports import ReportViews
from crossbook_gateway.market_data.books import BookViews
from crossbook_gateway.market_data.catalog import CatalogViews
from crossbook_gateway.market_data.live_books import LiveBooks
from crossbook_gateway.market_data.tickers import TickerViews
from crossbook_gateway.market_data.trades import TradeViews
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feed_sync import FeedSync
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.replica.sync_barrier import SyncBarrier
from crossbook_gateway.settings import GatewaySettings
from crossbook_gateway.streaming.pacing import Pacer

SERVICES = [
    service
    for module in (trading_pb2, market_data_pb2, admin_pb2, history_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
]
_RPCS = [rpc for service in SERVICES for rpc in service.methods]
_RESPONSES = {rpc.name: GetMessageClass(rpc.output_type) for rpc in _RPCS}
# A request is parsed only after admission, so an unauthorized caller's bytes are never parsed.
ParseRequest = Callable[[], Message]


class Api:
    def __init__(
        self,
        settings: GatewaySettings,
        log: Log,
        store: Store,
        clock: Clock,
        topology: Topology,
        archive: Archive | None,
    ) -> None:
        limits = self.limits = settings.limits
        budgets = self.budgets = Budgets(limits)
        self.feed_sync = FeedSync(log, store, topology, limits.answer_seconds)
        state = self.state = StateReader(self.feed_sync, store, budgets)
        catalog = CatalogCache(state)
        keys = Authenticator(catalog.api_key, settings, clock.now)
        self.admission, self.now = Admission(limits, keys, budgets), clock.now
        dispatcher = self.dispatcher = Dispatcher(log, clock, topology, limits, budgets)
        books = self.books = LiveBooks(state, catalog)
        pacer = self.pacer = Pacer(lambda: dispatcher.pending_calls.next_call)
        trading = TradingCommands(dispatcher, state, catalog)
        barrier = SyncBarrier(state)
        history = HistoryReader(state, archive, dispatcher.format)
        orders = self.orders = OrderSearch(state, history)
        self.trades = TradeSearch(state, history)
        self.check_order = trading.check_order
        registry = RegistryClient(dispatcher, state)
        self._methods = _methods_of(
            barrier,
            trading,
            FundsCommands(dispatcher, catalog),
            CatalogCommands(registry, catalog, barrier),
            KeyCommands(registry, keys),
            HoldingViews(state, catalog),
            AccountViews(state, catalog, pacer, history, orders, trading.record_updates),
            CatalogViews(state, catalog),
            BookViews(state, catalog, books, pacer),
            TradeViews(state, catalog, pacer, history, clock),
            ReportViews(history, catalog),
            TickerViews(state, catalog, books, pacer, clock),
        )
        metrics.UNANSWERED.set_function(lambda: len(dispatcher.pending_calls.batches))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.dispatcher.run())
            group.create_task(self.feed_sync.run())
            group.create_task(self.books.run())

    async def call(
        self, name: str, origin: Origin, size: int, request: ParseRequest
    ) -> streams.Response:
        """Admit and serve a unary call whose request is `size` bytes long."""
        async with self.admit(name, origin, size) as caller:
            response: streams.Response = await self._methods[name](request(), caller)
        return response

    def admit(self, name: str, origin: Origin, size: int) -> AbstractAsyncContextManager[Caller]:
        """Admit a request as one call of the method, even if answering it takes several methods."""
        return self.admission.open_call(self._methods[name].permission, origin, size)

    async def invoke(self, request: Message, caller: Caller) -> Any:
        """Call the method that takes this type of request, for an admitted caller."""
        name = _name_of(request)
        await caller.check_key()
        self._methods[name].permission.check(caller)
        return streams.parse_response(_RESPONSES[name], await self._methods[name](request, caller))

    async def follow(
        self, request: Message, caller: Caller, take: Callable[[Any], Awaitable[None]]
    ) -> None:
        """Pass each response of a public stream to `take`. The stream is for the gateway's own use,
        so it counts against no limit."""
        name = _name_of(request)
        self._methods[name].permission.check(caller)
        transport = streams.CallbackTransport(_RESPONSES[name], take)
        await self._methods[name](request, streams.ServerStream(transport, caller, None))

    async def stream(
        self,
        name: str,
        origin: Origin,
        size: int,
        request: ParseRequest | None,
        transport: streams.StreamTransport,
        held: ExitStack,
    ) -> None:
        """Admit and serve a stream, which counts against the limits until `held` is closed. If
        `request` is None, the method reads its requests from the transport."""
        method = self._methods[name]
        stream = await self.admission.open_stream(method.permission, origin, size, transport, held)
        arguments = [] if request is None else [request()]
        await stream.serve(lambda: method(*arguments, stream), two_way=request is None)


def _name_of(request: Message) -> str:
    return request.DESCRIPTOR.name.removesuffix("Request")


def _methods_of(*groups: object) -> dict[str, Any]:
    """Map each RPC's name to its @rpc method, such as PlaceOrder to `place_order`."""
    handlers = {
        name: getattr(group, name)
        for group in groups
        for name, member in vars(type(group)).items()
        if hasattr(member, "permission")
    }
    return {rpc.name: handlers[re.sub(r"(?<=.)([A-Z])", r"_\1", rpc.name).lower()] for rpc in _RPCS}
