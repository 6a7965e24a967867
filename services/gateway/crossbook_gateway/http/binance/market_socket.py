"""A socket of market streams, named in its URL or by SUBSCRIBE."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from aiohttp import web

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Reason, Refusal, quoted
from crossbook_gateway.http.binance import errors
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.params import Params, is_names, parse_json, request_id
from crossbook_gateway.http.binance.rest import query_of
from crossbook_gateway.http.binance.streams.sources import source_of
from crossbook_gateway.http.binance.streams.topics import Topic, Topics
from crossbook_gateway.http.sockets import Socket

# The first wraps each event with its stream's name.
ROOTS = ("stream", "ws")
MOST_STREAMS = 1024
_NAME = "stream"


async def serve(topics: Callable[[], Topics], request: web.BaseRequest) -> web.StreamResponse:
    with ExitStack() as held:
        try:
            root, *names = filter(None, request.path.split("/"))
            params = Params.of_forms(query_of(request))
            params.allow_only(["streams"])
            names += filter(None, params.values.get("streams", "").split("/"))
            socket = Socket(topics().venue.api, request)
            await socket.admit(held)
            subscriptions = _Subscriptions(topics(), socket, is_wrapped=root == ROOTS[0])
            held.callback(subscriptions.remove_all)
            # A number only tells a client's connections apart.
            await subscriptions.add([name for name in names if not name.isdigit()])
        except Exception as error:
            return errors.response_to(_NAME, error)
        return await socket.serve(_NAME, subscriptions.answer)


class _Subscriptions:
    def __init__(self, topics: Topics, socket: Socket, is_wrapped: bool) -> None:
        self._topics, self._socket, self._is_wrapped = topics, socket, is_wrapped
        self._held: dict[str, tuple[Topic, ExitStack]] = {}

    async def answer(self, text: str) -> None:
        self._socket.charge(1, len(text))
        reply = dict[str, Any](id=None)
        try:
            if not isinstance(message := parse_json(text), dict):
                raise Rejected(
                    Code.BAD_JSON, 'send JSON, such as {"method":"SUBSCRIBE","params":[]}'
                )
            reply["id"] = request_id(message)
            reply["result"] = await self._perform(message.get("method"), message.get("params"))
        except (Refusal, Unavailable) as error:
            reply["error"] = errors.explain(_NAME, error).body
        await self._socket.reply(reply)

    async def _perform(self, method: object, given: Any) -> object:
        match method, given:
            case "SUBSCRIBE", list() if is_names(given):
                await self.add(given)
            case "UNSUBSCRIBE", list() if is_names(given):
                for name in self._held.keys() & given:
                    self._held.pop(name)[1].close()
            case "LIST_SUBSCRIPTIONS", None | []:
                return list(self._held)
            case "GET_PROPERTY", ["combined"]:
                return self._is_wrapped
            case "SET_PROPERTY", ["combined", bool(is_wrapped)]:
                self._is_wrapped = is_wrapped
                for topic, _ in self._held.values():
                    topic.watchers[self._socket] = is_wrapped
            case _:
                raise Rejected(
                    Code.UNSUPPORTED,
                    f"{quoted(str(method))} with these params is not supported; use SUBSCRIBE or "
                    "UNSUBSCRIBE with a list of names, LIST_SUBSCRIPTIONS, or GET_PROPERTY or "
                    "SET_PROPERTY with `combined`",
                )
        return None

    async def add(self, names: list[str]) -> None:
        """All or none. Their events follow whatever the caller writes before it next waits."""
        socket, topics = self._socket, self._topics
        new = [name for name in dict.fromkeys(names) if name not in self._held]
        if len(self._held) + len(new) > MOST_STREAMS:
            message = f"a socket takes {MOST_STREAMS} streams"
            raise Rejected(Code.TOO_MANY_PARAMETERS, message, Reason.OVERLOADED)
        if new:
            socket.charge(len(new))
        sources = {name: await source_of(topics.venue, name) for name in new}
        with ExitStack() as undo:
            added = {}
            for name, source in sources.items():
                held = undo.enter_context(ExitStack())
                topics.venue.api.gate.count_stream(socket.stream, held)
                added[name] = held.enter_context(topics.holding(name, source, socket)), held
            for topic, _ in added.values():
                await topic.started()
            undo.pop_all()
        self._held |= added
        for topic, _ in added.values():
            topic.watch(socket, self._is_wrapped)

    def remove_all(self) -> None:
        while self._held:
            self._held.popitem()[1][1].close()
