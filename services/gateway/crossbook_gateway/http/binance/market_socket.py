"""The WebSocket for Binance's market streams, which are named in the URL or by SUBSCRIBE."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from aiohttp.web import BaseRequest, StreamResponse

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Reason, Refusal, quoted
from crossbook_gateway.http.binance import errors
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.params import RequestParams, is_str_list, parse_json, request_id
from crossbook_gateway.http.binance.rest import query_of
from crossbook_gateway.http.binance.streams.shared import SharedStream, SharedStreams
from crossbook_gateway.http.binance.streams.sources import source_of
from crossbook_gateway.http.sockets import WebSocket

# Under /stream each event is wrapped with its stream's name, and under /ws it is not.
ROOTS = ("stream", "ws")
_MAX_STREAMS = 1024
_METRIC_LABEL = "stream"


async def serve(streams: Callable[[], SharedStreams], request: BaseRequest) -> StreamResponse:
    with ExitStack() as resources:
        try:
            root, *names = filter(None, request.path.split("/"))
            params = RequestParams.of_forms(query_of(request))
            params.allow_only(["streams"])
            names += filter(None, params.values.get("streams", "").split("/"))
            socket = WebSocket(streams().context.api, request)
            await socket.admit(resources)
            subscriptions = _Subscriptions(streams(), socket, is_wrapped=root == ROOTS[0])
            resources.callback(subscriptions.remove_all)
            # Some clients put a number in the path to distinguish their connections.
            await subscriptions.add([name for name in names if not name.isdigit()])
        except Exception as error:
            return errors.response_to(_METRIC_LABEL, error)
        return await socket.serve(_METRIC_LABEL, subscriptions.answer)


class _Subscriptions:
    def __init__(self, streams: SharedStreams, socket: WebSocket, is_wrapped: bool) -> None:
        self._streams, self._socket, self._is_wrapped = streams, socket, is_wrapped
        self._active: dict[str, tuple[SharedStream, ExitStack]] = {}

    async def answer(self, text: str) -> None:
        self._socket.charge(1, len(text))
        reply = dict[str, Any](id=None)
        try:
            if not isinstance(message := parse_json(text), dict):
                example = '{"method":"SUBSCRIBE","params":[]}'
                raise BinanceRefusal(ErrorCode.BAD_JSON, f"send JSON, such as {example}")
            reply["id"] = request_id(message)
            reply["result"] = await self._perform(message.get("method"), message.get("params"))
        except (Refusal, Unavailable) as error:
            _, reply["error"] = errors.explain(_METRIC_LABEL, error)
        await self._socket.reply(reply)

    async def _perform(self, method: object, params: Any) -> object:
        match method, params:
            case "SUBSCRIBE", list() if is_str_list(params):
                await self.add(params)
            case "UNSUBSCRIBE", list() if is_str_list(params):
                for name in self._active.keys() & params:
                    self._active.pop(name)[1].close()
            case "LIST_SUBSCRIPTIONS", None | []:
                return list(self._active)
            case "GET_PROPERTY", ["combined"]:
                return self._is_wrapped
            case "SET_PROPERTY", ["combined", bool(is_wrapped)]:
                self._is_wrapped = is_wrapped
                for stream, _ in self._active.values():
                    stream.subscribers[self._socket] = is_wrapped
            case _:
                raise BinanceRefusal(
                    ErrorCode.UNSUPPORTED,
                    f"{quoted(str(method))} with these params is not supported; use SUBSCRIBE or "
                    "UNSUBSCRIBE with a list of names, LIST_SUBSCRIPTIONS, or GET_PROPERTY or "
                    "SET_PROPERTY with `combined`",
                )
        return None

    async def add(self, names: list[str]) -> None:
        """Subscribe to all of these streams, or to none. Their events are sent after anything that
        the caller writes before its next await."""
        socket, streams = self._socket, self._streams
        new = [name for name in dict.fromkeys(names) if name not in self._active]
        if len(self._active) + len(new) > _MAX_STREAMS:
            message = f"a socket takes {_MAX_STREAMS} streams"
            raise BinanceRefusal(ErrorCode.TOO_MANY_PARAMETERS, message, Reason.OVERLOADED)
        if new:
            socket.charge(len(new))
        sources = {name: await source_of(streams.context, name) for name in new}
        with ExitStack() as undo:
            added = {}
            for name, source in sources.items():
                subscription = undo.enter_context(ExitStack())
                streams.context.api.admission.count_stream(socket.stream, subscription)
                stream = subscription.enter_context(streams.acquire(name, source, socket))
                added[name] = stream, subscription
            for stream, _ in added.values():
                await stream.started()
            undo.pop_all()
        self._active |= added
        for stream, _ in added.values():
            stream.subscribe(socket, self._is_wrapped)

    def remove_all(self) -> None:
        while self._active:
            self._active.popitem()[1][1].close()
