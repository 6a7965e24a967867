"""Order books, by level and by order. Nothing here names an account."""

from functools import partial

from crossbook_common.records.matcher_rows import RestingRow
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import Stream
from crossbook_gateway.market_data.deltas import SHALLOW, Delta, send_deltas
from crossbook_gateway.market_data.depth import spelled
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks
from crossbook_gateway.market_data.pairs import find_pair, follow_pair
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import Page
from crossbook_gateway.replica.state import State
from crossbook_gateway.streaming.broadcast import Broadcasts
from crossbook_gateway.streaming.pacing import Lane, Pacer

_Request = api.GetOrderBookRequest | api.StreamOrderBookRequest


class BookViews:
    def __init__(
        self, state: State, directory: CatalogCache, books: LiveBooks, pace: Pacer
    ) -> None:
        self._state, self._directory, self._books, self._pace = state, directory, books, pace
        self._broadcasts = Broadcasts[Delta]()

    async def _reach(self, book: LiveBook, depth: int, payer: Caller, is_stream: bool) -> None:
        await book.reach(payer, is_stream)
        self._state.budgets.debit_rows(payer, book.bids.count(depth) + book.asks.count(depth))

    @rpc(Who.ANYONE)
    async def get_order_book(
        self, request: api.GetOrderBookRequest, caller: Caller
    ) -> api.GetOrderBookResponse:
        name, depth = _view(request)
        _, units = await find_pair(self._directory, request)
        with self._books.using(name) as book:
            await self._reach(book, depth, caller, is_stream=False)
            return api.GetOrderBookResponse(
                bids=[spelled(level, units) for level in book.bids.best(depth)],
                asks=[spelled(level, units) for level in book.asks.best(depth)],
                book_sequence=book.counts.version,
            )

    @rpc(Who.ANYONE)
    async def stream_order_book(self, request: api.StreamOrderBookRequest, stream: Stream) -> None:
        name, depth = _view(request)
        _, units = await follow_pair(self._directory, request, stream)
        pace, sequence = self._pace, 0
        with self._books.using(name) as book:
            await self._reach(book, depth, stream.caller, is_stream=True)
            work = partial(send_deltas, book, pace)
            with self._broadcasts.join((book, depth <= SHALLOW), work, depth) as mailbox:
                while True:
                    delta = await mailbox.take(pace, stream.caller.name)
                    if delta.bids or delta.asks or not sequence:
                        with pace.charged(Lane.WRITES):
                            shared = delta.encoded(units)
                        del delta
                        # Two messages, one after the other, read as one.
                        own = api.StreamOrderBookResponse(sequence=sequence).SerializeToString()
                        await stream.write(pace.charge_bytes(Lane.WRITES, own + shared))
                        sequence += 1

    @rpc(Who.ANYONE)
    async def list_book_orders(
        self, request: api.ListBookOrdersRequest, caller: Caller
    ) -> api.ListBookOrdersResponse:
        shard, units = await find_pair(self._directory, request)
        side = (request.base_denom, request.quote_denom, fields.is_buy(request.side))
        page = Page(request, row_keys.of_side(row_keys.RESTING, *side))
        rows, token = page.cut(await self._state.scan(shard, page.scan, caller))
        orders = [
            api.BookOrder(
                sequence=order.sequence,
                price=units.price(order.price),
                remaining_quantity=units.quantity(order.remaining),
            )
            for order in (RestingRow.loads(row) for _, row in rows)
        ]
        return api.ListBookOrdersResponse(orders=orders, next_page_token=token)


def _view(request: _Request) -> tuple[BookName, int]:
    depth = fields.bounded("depth", request.depth, 50, 5000)
    return BookName(request.base_denom, request.quote_denom, request.include_inverse), depth
