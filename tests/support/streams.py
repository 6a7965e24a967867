"""These helpers call the streaming RPCs, and run exchanges with settings of their own."""

import queue
import zlib
from contextlib import contextmanager
from fractions import Fraction

import grpc
import orjson

from crossbook_common.v1 import trading_pb2
from testbed.api import OPTIONS, Api
from testbed.stack import Stack, eventually


@contextmanager
def running(kind, folder, **settings):
    """Run an exchange and yield it with the operator's Api. Check its log and audit it after."""
    with Stack(kind, folder, **{"partitions": 2, **settings}) as stack:
        stack.start_all()
        api = Api(stack.target, stack.key)
        api.lift_limits()
        with api.channel:
            yield stack, api
        assert logged_errors(stack) == []
        stack.audit()


def own_connection(api, *options):
    """Return an Api on a new connection. By default, channels to one address share one."""
    options = [*OPTIONS, ("grpc.use_local_subchannel_pool", 1), *options]
    return Api(api.target, api.key, grpc.insecure_channel(api.target, options))


def signed_in(api, account):
    """Return an Api that has a new key of the account."""
    return api.with_key(api.CreateApiKey(account=account).key)


def gateway_metric(stack, metric, **labels):
    return stack.metric(stack.host_of("gateway"), metric, **labels)


def await_no_streams(stack):
    gauges = ("crossbook_open_streams", "crossbook_subscriptions")
    eventually(lambda: not any(gateway_metric(stack, gauge) for gauge in gauges), what=gauges)


def logged_errors(stack):
    """Return the lines of the gateway's log that are errors, or are not structured."""

    def is_normal(line):
        return line.startswith("{") and orjson.loads(line)["level"] in ("info", "warning")

    return [
        line for line in stack.log(stack.host_of("gateway")).splitlines() if not is_normal(line)
    ]


def all_pages(call, field, **request):
    """Return the pages of a list, each as a list."""
    pages, token = [], ""
    while True:
        response = call(**request, page_token=token)
        pages.append(list(getattr(response, field)))
        if not (token := response.next_page_token):
            return pages


def trade(book, count, maker, taker=None):
    """Make this many trades of one atom at 5. With no taker, the maker trades with itself."""
    book.sell(maker, count, 5)
    book.api.submit([{"place": book.order(taker or maker, "buy", 1, 5)} for _ in range(count)])


class SubmitStream:
    """This is a Submit stream that stays open between batches."""

    def __init__(self, api):
        self._requests = queue.SimpleQueue()
        self.call = api.Submit(iter(self._requests.get, None))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.call.cancel()
        self.half_close()

    def send(self, *commands):
        self._requests.put(trading_pb2.SubmitRequest(commands=commands))

    def receive(self):
        return list(next(self.call).results)

    def ask(self, *commands):
        self.send(*commands)
        return self.receive()

    def half_close(self):
        self._requests.put(None)


def levels(side):
    return [(level.price, level.quantity, level.orders) for level in side]


class StreamedBook:
    """This follows StreamOrderBook as docs/api.md describes, without any of the client's code."""

    def __init__(self, api, **view):
        self.api, self.view = api, view
        self.stream = api.StreamOrderBook(**view)
        self.sequence, self._bids, self._asks = -1, {}, {}
        self.step()

    def step(self):
        response = next(self.stream)
        self.sequence += 1
        assert response.sequence == self.sequence
        for side, changed in ((self._bids, response.bids), (self._asks, response.asks)):
            for level in levels(changed):
                if level[2]:
                    side[level[0]] = level
                else:
                    del side[level[0]]
        text = "|".join(
            ",".join(f"{price}:{quantity}" for price, quantity, _ in side[:25])
            for side in self.book()
        )
        assert response.checksum == zlib.crc32(text.encode())
        return response

    def book(self):
        return [
            sorted(side.values(), key=lambda level: Fraction(level[0]), reverse=best_is_highest)
            for side, best_is_highest in ((self._bids, True), (self._asks, False))
        ]

    def catch_up(self):
        """Read until the book equals GetOrderBook's, or the stream's deadline passes."""
        queried = self.api.GetOrderBook(**self.view)
        while self.book() != [levels(queried.bids), levels(queried.asks)]:
            self.step()
        return self.book()
