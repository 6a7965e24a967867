"""Serves order books, by level and by order. No response names an account."""

from functools import partial

from crossbook_common.records.matcher_rows import RestingRow
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.market_data.deltas import SHALLOW_DEPTH, Delta, send_deltas
from crossbook_gateway.market_data.depth import level_to_proto
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks
from crossbook_gateway.market_data.pairs import find_pair, follow_pair
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import Page
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.streaming.broadcast import Broadcaster
from crossbook_gateway.streaming.pacing import Lane, Pacer

_Request = api.GetOrderBookRequest | api.StreamOrderBookRequest


class BookViews:
    def __init__(
        self, state: StateReader, catalog: CatalogCache, books: LiveBooks, pacer: Pacer
    ) -> None:
        self._state, self._catalog, self._books, self._pacer = state, catalog, books, pacer
        self._broadcaster = Broadcaster[Delta]()

    async def _catch_up_and_charge(
        self, book: LiveBook, depth: int, payer: Caller, is_stream: bool
    ) -> None:
        await book.catch_up(payer, is_stream)
        self._state.budgets.debit_rows(payer, book.bids.count(depth) + book.asks.count(depth))

    @rpc(Who.ANYONE)
    async def get_order_book(
        self, request: api.GetOrderBookRequest, caller: Caller
    ) -> api.GetOrderBookResponse:
        name, depth = _name_and_depth(request)
        _, units = await find_pair(self._catalog, request)
        with self._books.using(name) as book:
            await self._catch_up_and_charge(book, depth, caller, is_stream=False)
            return api.GetOrderBookResponse(
                bids=[level_to_proto(level, units) for level in book.bids.best(depth)],
                asks=[level_to_proto(level, units) for level in book.asks.best(depth)],
                book_sequence=book.counts.version,
            )

    @rpc(Who.ANYONE)
    async def stream_order_book(
        self, request: api.StreamOrderBookRequest, stream: ServerStream
    ) -> None:
        name, depth = _name_and_depth(request)
        _, units = await follow_pair(self._catalog, request, stream)
        pacer, sequence = self._pacer, 0
        with self._books.using(name) as book:
            await self._catch_up_and_charge(book, depth, stream.caller, is_stream=True)
            producer = partial(send_deltas, book, pacer)
            group_name = (book, depth <= SHALLOW_DEPTH)
            with self._broadcaster.subscribe(group_name, producer, depth) as subscription:
                while True:
                    delta = await subscription.take(pacer, stream.caller.name)
                    if delta.bids or delta.asks or not sequence:
                        with pacer.charged(Lane.WRITES):
                            shared = delta.encoded(units)
                        del delta
                        # Concatenated protobuf messages parse as one, so the shared part is reused.
                        own = api.StreamOrderBookResponse(sequence=sequence).SerializeToString()
                        await stream.write(pacer.charge_bytes(Lane.WRITES, own + shared))
                        sequence += 1

    @rpc(Who.ANYONE)
    async def list_book_orders(
        self, request: api.ListBookOrdersRequest, caller: Caller
    ) -> api.ListBookOrdersResponse:
        shard, units = await find_pair(self._catalog, request)
        side = (request.base_denom, request.quote_denom, fields.is_buy(request.side))
        page = Page(request, row_keys.of_side(row_keys.RESTING, *side))
        rows, token = page.take(await self._state.scan(shard, page.scan, caller))
        orders = [
            api.BookOrder(
                sequence=order.sequence,
                price=units.price(order.price),
                remaining_quantity=units.quantity(order.remaining),
            )
            for order in (RestingRow.loads(row) for _, row in rows)
        ]
        return api.ListBookOrdersResponse(orders=orders, next_page_token=token)


def _name_and_depth(request: _Request) -> tuple[BookName, int]:
    depth = fields.bounded("depth", request.depth, 50, 5000)
    return BookName(request.base_denom, request.quote_denom, request.include_inverse), depth
