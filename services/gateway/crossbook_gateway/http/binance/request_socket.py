"""Binance's WebSocket API takes requests and streams account events."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from typing import Any
from urllib.parse import urlencode

import orjson
from aiohttp.web import BaseRequest, StreamResponse

from crossbook_bus.errors import Unavailable
from crossbook_common.v1.trading_pb2 import StreamAccountRequest, StreamAccountResponse
from crossbook_common.values.errors import Reason, Refusal, quoted
from crossbook_gateway import failures
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.access.streams import CallbackTransport
from crossbook_gateway.http.binance import errors, signing
from crossbook_gateway.http.binance.context import BinanceContext, Json
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.methods import METHODS, perform
from crossbook_gateway.http.binance.params import RequestParams, parse_json, request_id
from crossbook_gateway.http.binance.rest import query_of
from crossbook_gateway.http.binance.streams.shared import paced
from crossbook_gateway.http.binance.streams.user_data import UserEvents, is_listed
from crossbook_gateway.http.frames import framed
from crossbook_gateway.http.sockets import WebSocket

PATH = "/ws-api/v3"
_METRIC_LABEL = "ws-api"
_SUBSCRIBE, _UNSUBSCRIBE = "userDataStream.subscribe.signature", "userDataStream.unsubscribe"
# A refusal costs as much as this many commands, which slows a socket that keeps causing them.
_REFUSAL_COST = 40
_METHODS = {method.name: method for method in METHODS}


async def serve(context: Callable[[], BinanceContext], request: BaseRequest) -> StreamResponse:
    with ExitStack() as resources:
        try:
            params = RequestParams.of_forms(query_of(request))
            params.allow_only(["returnRateLimits"])
            returns_limits = params.flag("returnRateLimits", default=True)
            socket = WebSocket(context().api, request)
            await socket.admit(resources)
        except Exception as error:
            return errors.response_to(_METRIC_LABEL, error)
        session = _Session(context(), socket, returns_limits)
        resources.callback(session.end)
        return await socket.serve(_METRIC_LABEL, session.answer)


class _Session:
    def __init__(self, context: BinanceContext, socket: WebSocket, returns_limits: bool) -> None:
        self._context, self._socket, self._returns_limits = context, socket, returns_limits
        self._subscription_ids = count()
        # This maps a subscription's id to its account and the task that sends its events.
        self._subscriptions: dict[int, tuple[str, asyncio.Task[None]]] = {}

    async def answer(self, text: str) -> None:
        label = _METRIC_LABEL
        reply: Json = {"id": None, "status": 200}
        try:
            message = parse_json(text)
            if not isinstance(message, dict) or not isinstance(message.get("method"), str):
                example = '{"id":1,"method":"ping"}'
                raise BinanceRefusal(ErrorCode.BAD_JSON, f"send JSON, such as {example}")
            reply["id"], requested = request_id(message), message["method"].removeprefix("v3/")
            if requested in (*_METHODS, _SUBSCRIBE, _UNSUBSCRIBE):
                label = requested
            params = RequestParams.of_json(message.get("params"))
            # The gateway does not count usage in Binance's way, so the list is always empty.
            if params.flag("returnRateLimits", self._returns_limits):
                reply["rateLimits"] = []
            reply["result"] = await self._perform(requested, params, len(text))
        except Exception as error:
            reply["status"], reply["error"] = errors.explain(label, error)
            if isinstance(error, Refusal) and error.reason is Reason.OVERLOADED:
                now = self._context.now()
                retry_at = now + int(error.retry_seconds * 1000) + 1
                reply["error"]["data"] = {"serverTime": now, "retryAfter": retry_at}
            budgets = self._context.api.budgets
            await budgets.throttle_refusal(self._socket.stream.caller, _REFUSAL_COST, len(text))
        await self._socket.reply(reply)

    async def _perform(self, name: str, params: RequestParams, size: int) -> object:
        origin, method = self._socket.origin, _METHODS.get(name)
        if name == _SUBSCRIBE or (method is not None and method.is_signed):
            signed = sorted(pair for pair in params.values.items() if pair[0] != "signature")
            # Some clients URL-encode the payload that they sign, as they do for REST.
            forms = "&".join(map("=".join, signed)), urlencode(signed, errors="replace")
            payloads = (form.encode(errors="replace") for form in forms)
            origin = signing.signed(origin, params.values.get("apiKey", ""), params, *payloads)
            del params.values["apiKey"]
        params.values.pop("returnRateLimits", None)
        if method is not None:
            return await perform(self._context, method, params, origin, size)
        if name == _SUBSCRIBE:
            return await self._subscribe(params, origin, size)
        self._socket.charge(1, size)
        if name == _UNSUBSCRIBE:
            return await self._unsubscribe(params)
        message = f"the method {quoted(name)} is not supported here"
        raise BinanceRefusal(ErrorCode.UNSUPPORTED, message)

    async def _subscribe(self, params: RequestParams, origin: Origin, size: int) -> Json:
        async with self._context.api.admit("StreamAccount", origin, size) as caller:
            params.allow_only(signing.PARAMETERS)
            signing.check_request(caller, params, self._context.api.now())
        if any(caller.account == account for account, _ in self._subscriptions.values()):
            message = f"this socket follows {caller.account} already"
            raise BinanceRefusal(ErrorCode.SUBSCRIPTION_ACTIVE, message)
        number, started = next(self._subscription_ids), asyncio.get_running_loop().create_future()
        task = asyncio.create_task(self._follow(number, origin, caller, started))
        self._subscriptions[number] = caller.account, task
        await started
        return {"subscriptionId": number}

    async def _follow(
        self, number: int, origin: Origin, caller: Caller, started: "asyncio.Future[None]"
    ) -> None:
        """Send the account's events until the subscription ends. `started` gets the first
        response's outcome, so that a failure to subscribe is the request's own error."""
        context, events = self._context, UserEvents(self._context.now())

        async def on_response(response: StreamAccountResponse) -> None:
            if not started.done():
                started.set_result(None)
                return await asyncio.sleep(0)
            updates, table = list(response.updates), await context.symbol_table.recent()
            if not all(is_listed(update, table) for update in updates):
                table = await context.symbol_table.latest()
            found = events.convert(updates, table, context.now())
            encoded = await paced(context.api.pacer, caller, lambda one: _event(number, one), found)
            return await self._socket.write(framed(encoded))

        api, sink = context.api, CallbackTransport(StreamAccountResponse, on_response)
        try:
            with ExitStack() as resources:
                await api.stream("StreamAccount", origin, 0, StreamAccountRequest, sink, resources)
        except Exception as error:
            del self._subscriptions[number]
            if not started.done():
                return started.set_exception(error)
            why = failures.record(_SUBSCRIBE, error).message
            await self._send_terminated(number, detail=why)
            # Not every client handles that event, but all of them notice a closed socket.
            if not self._subscriptions:
                self._socket.stream.end(error if isinstance(error, Refusal) else Unavailable(why))

    async def _unsubscribe(self, params: RequestParams) -> Json:
        params.allow_only(["subscriptionId"])
        named = "subscriptionId" in params
        for number in [params.integer("subscriptionId")] if named else list(self._subscriptions):
            if number in self._subscriptions:
                self._subscriptions.pop(number)[1].cancel()
                await self._send_terminated(number)
            elif named:
                message = f"there is no subscription {number}"
                raise BinanceRefusal(ErrorCode.SUBSCRIPTION_INACTIVE, message)
        return {}

    async def _send_terminated(self, number: int, **more: Any) -> None:
        event = {"e": "eventStreamTerminated", "E": self._context.now(), **more}
        await self._socket.write(framed([_event(number, event)]))

    def end(self) -> None:
        for _, task in self._subscriptions.values():
            task.cancel()


def _event(subscription: int, event: Json) -> bytes:
    return orjson.dumps({"subscriptionId": subscription, "event": event})
