"""The socket that takes requests, and sends the events of the accounts that it subscribes to."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from typing import Any
from urllib.parse import urlencode

import orjson
from aiohttp import web

from crossbook_bus.errors import Unavailable
from crossbook_common.v1.trading_pb2 import StreamAccountRequest, StreamAccountResponse
from crossbook_common.values.errors import Reason, Refusal, quoted
from crossbook_gateway import failures
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.access.streams import Sink
from crossbook_gateway.http.binance import errors, signing
from crossbook_gateway.http.binance.context import BinanceContext, Json
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.methods import METHODS, check_signer, perform
from crossbook_gateway.http.binance.params import Params, parse_json, request_id
from crossbook_gateway.http.binance.rest import query_of
from crossbook_gateway.http.binance.streams.topics import paced
from crossbook_gateway.http.binance.streams.user_data import UserEvents, is_listed
from crossbook_gateway.http.frames import framed
from crossbook_gateway.http.sockets import Socket

PATH = "/ws-api/v3"
_NAME = "ws-api"
_SUBSCRIBE, _UNSUBSCRIBE = "userDataStream.subscribe.signature", "userDataStream.unsubscribe"
# In commands, for slowing a socket whose requests keep being refused.
_REFUSAL_COST = 40
_METHODS = {method.name: method for method in METHODS}


async def serve(
    venue: Callable[[], BinanceContext], request: web.BaseRequest
) -> web.StreamResponse:
    with ExitStack() as held:
        try:
            params = Params.of_forms(query_of(request))
            params.allow_only(["returnRateLimits"])
            shows_limits = params.flag("returnRateLimits", default=True)
            socket = Socket(venue().api, request)
            await socket.admit(held)
        except Exception as error:
            return errors.response_to(_NAME, error)
        session = _Session(venue(), socket, shows_limits)
        held.callback(session.end)
        return await socket.serve(_NAME, session.answer)


class _Session:
    def __init__(self, venue: BinanceContext, socket: Socket, shows_limits: bool) -> None:
        self._venue, self._socket, self._shows_limits = venue, socket, shows_limits
        self._numbers = count()
        # By their numbers: whose they are, and what sends their events.
        self._subscriptions: dict[int, tuple[str, asyncio.Task[None]]] = {}

    async def answer(self, text: str) -> None:
        name = _NAME
        reply: Json = {"id": None, "status": 200}
        try:
            message = parse_json(text)
            if not isinstance(message, dict) or not isinstance(message.get("method"), str):
                raise Rejected(Code.BAD_JSON, 'send JSON, such as {"id":1,"method":"ping"}')
            reply["id"], asked = request_id(message), message["method"].removeprefix("v3/")
            name = asked if asked in (*_METHODS, _SUBSCRIBE, _UNSUBSCRIBE) else _NAME
            params = Params.of_json(message.get("params"))
            # No use of a limit is counted in Binance's way, so there is none to list.
            if params.flag("returnRateLimits", self._shows_limits):
                reply["rateLimits"] = []
            reply["result"] = await self._perform(asked, params, len(text))
        except Exception as error:
            reply["status"], reply["error"] = errors.explain(name, error)
            if isinstance(error, Refusal) and error.reason is Reason.OVERLOADED:
                now = self._venue.now()
                again = now + int(error.retry_seconds * 1000) + 1
                reply["error"]["data"] = {"serverTime": now, "retryAfter": again}
            await self._venue.api.budgets.pace_refusal(
                self._socket.stream.caller, _REFUSAL_COST, len(text)
            )
        await self._socket.reply(reply)

    async def _perform(self, name: str, params: Params, size: int) -> object:
        origin, method = self._socket.origin, _METHODS.get(name)
        if name == _SUBSCRIBE or (method is not None and method.is_signed):
            signed = sorted(pair for pair in params.values.items() if pair[0] != "signature")
            # Some clients escape what they sign, as they do for REST.
            forms = "&".join(map("=".join, signed)), urlencode(signed, errors="replace")
            payloads = (form.encode(errors="replace") for form in forms)
            origin = signing.signed(origin, params.values.get("apiKey", ""), params, *payloads)
            del params.values["apiKey"]
        params.values.pop("returnRateLimits", None)
        if method is not None:
            return await perform(self._venue, method, params, origin, size)
        if name == _SUBSCRIBE:
            return await self._subscribe(params, origin, size)
        self._socket.charge(1, size)
        if name == _UNSUBSCRIBE:
            return await self._unsubscribe(params)
        raise Rejected(Code.UNSUPPORTED, f"the method {quoted(name)} is not supported here")

    async def _subscribe(self, params: Params, origin: Origin, size: int) -> Json:
        async with self._venue.api.admit("StreamAccount", origin, size) as caller:
            params.allow_only(signing.PARAMETERS)
            check_signer(self._venue, caller, params)
        if any(caller.account == account for account, _ in self._subscriptions.values()):
            raise Rejected(
                Code.SUBSCRIPTION_ACTIVE, f"this socket follows {caller.account} already"
            )
        number, started = next(self._numbers), asyncio.get_running_loop().create_future()
        task = asyncio.create_task(self._follow(number, origin, caller, started))
        self._subscriptions[number] = caller.account, task
        await started
        return {"subscriptionId": number}

    async def _follow(
        self, number: int, origin: Origin, caller: Caller, started: "asyncio.Future[None]"
    ) -> None:
        venue, events = self._venue, UserEvents(self._venue.now())

        async def take(response: StreamAccountResponse) -> None:
            if not started.done():
                started.set_result(None)
                return await asyncio.sleep(0)
            updates, listed = list(response.updates), await venue.listing.recent()
            if not all(is_listed(update, listed) for update in updates):
                listed = await venue.listing.latest()
            found = events.of(updates, listed, venue.now())
            encoded = await paced(venue.api.pace, caller, lambda one: _event(number, one), found)
            return await self._socket.write(framed(encoded))

        try:
            with ExitStack() as held:
                sink = Sink(StreamAccountResponse, take)
                await venue.api.stream("StreamAccount", origin, 0, StreamAccountRequest, sink, held)
        except Exception as error:
            del self._subscriptions[number]
            if not started.done():
                return started.set_exception(error)
            why = failures.record(_SUBSCRIBE, error).message
            await self._say_ended(number, detail=why)
            # Not every client knows that event, but all of them notice a closed socket.
            if not self._subscriptions:
                self._socket.stream.end(error if isinstance(error, Refusal) else Unavailable(why))

    async def _unsubscribe(self, params: Params) -> Json:
        params.allow_only(["subscriptionId"])
        named = "subscriptionId" in params
        for number in [params.whole("subscriptionId")] if named else list(self._subscriptions):
            if number in self._subscriptions:
                self._subscriptions.pop(number)[1].cancel()
                await self._say_ended(number)
            elif named:
                raise Rejected(Code.SUBSCRIPTION_INACTIVE, f"there is no subscription {number}")
        return {}

    async def _say_ended(self, number: int, **more: Any) -> None:
        event = {"e": "eventStreamTerminated", "E": self._venue.now(), **more}
        await self._socket.write(framed([_event(number, event)]))

    def end(self) -> None:
        for _, task in self._subscriptions.values():
            task.cancel()


def _event(subscription: int, event: Json) -> bytes:
    return orjson.dumps({"subscriptionId": subscription, "event": event})
