"""The channel to an exchange, and the one loop that repeats a request."""

import asyncio
import ipaddress
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import grpc
from tenacity import AsyncRetrying, retry_if_exception_type, wait_random_exponential

from crossbook.errors import (
    CrossbookError,
    InvalidInput,
    OutcomeUnknown,
    Overloaded,
    SlowReader,
    Unauthenticated,
    Unavailable,
    refusal,
)
from crossbook.values import whole
from crossbook_common.v1 import (
    admin_pb2_grpc,
    history_pb2_grpc,
    market_data_pb2,
    market_data_pb2_grpc,
    trading_pb2_grpc,
)

if TYPE_CHECKING:
    from grpc.aio import UnaryUnaryMultiCallable as Method

DEFAULT_ADDRESS = "127.0.0.1:50051"
T = TypeVar("T")
Request = TypeVar("Request")
PAGE = 1000
# Failures after which a request is tried again.
PASSING = (Unavailable, Overloaded, SlowReader)
_OPTIONS = {
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    # Finds a gateway that has vanished under an idle stream.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.keepalive_timeout_ms": 10_000,
    # What really bounds the wait for a ping's answer. It is a minute if unset.
    "grpc.http2.ping_timeout_ms": 10_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.max_receive_message_length": 64 * 1024 * 1024,
    # Or a new client would inherit the failure and the back-off of an older one.
    "grpc.use_local_subchannel_pool": 1,
}


def is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def translated(error: grpc.aio.AioRpcError) -> CrossbookError:
    reason = next((v for k, v in error.trailing_metadata() or () if k == "crossbook-reason"), None)
    message = " ".join((error.details() or error.code().name).split())
    if reason is not None:
        return refusal(str(reason), message)
    if error.code() is grpc.StatusCode.UNIMPLEMENTED and "not found" in message:
        return InvalidInput("the server lacks this call: it is an older release, or not Crossbook")
    if error.code() in (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.UNIMPLEMENTED):
        return InvalidInput(f"the server does not take this request: {message}")
    return Unavailable(message)


async def _cancelled_streams() -> None:
    """gRPC hears of a cancelled stream's end a moment after its channel has closed. If this event
    loop is gone by then, another prints a traceback. Other channels' streams look the same, so the
    wait is bounded."""
    ending = [
        task
        for task in asyncio.all_tasks()
        if getattr(task.get_coro(), "__name__", "") == "_handle_status_once_received"
    ]
    if ending:
        await asyncio.wait(ending, timeout=0.1)


class Connection:
    def __init__(
        self, address: str, key: str | None, tls: bool, tls_ca: Path | str | None, timeout: float
    ) -> None:
        match = re.fullmatch(r"(?:\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+):([0-9]{1,5})", address)
        if match is None or int(match[1]) > 65535:
            raise InvalidInput(f"address {address!a} is not HOST:PORT, such as {DEFAULT_ADDRESS}")
        if key and re.fullmatch(r"[!-~]+", key) is None:
            raise InvalidInput("the key must be printable ASCII with no spaces")
        if not timeout > 0:
            raise InvalidInput(f"timeout is {timeout}; give a number of seconds above 0")
        self.address, self.timeout = address, timeout
        self.metadata = (("authorization", f"Bearer {key}"),) if key else ()
        self.closed = False
        self._credentials = _credentials(tls_ca) if tls or tls_ca else None
        self._reached = False

    @cached_property
    def _channel(self) -> grpc.aio.Channel:
        """Made on first use, since it belongs to the event loop that is running then."""
        options = [*_OPTIONS.items(), ("grpc.enable_http_proxy", not is_loopback(self.address))]
        if self._credentials is None:
            return grpc.aio.insecure_channel(self.address, options)
        return grpc.aio.secure_channel(self.address, self._credentials, options)

    @cached_property
    def trading(self) -> "trading_pb2_grpc.TradingAsyncStub":
        return trading_pb2_grpc.TradingStub(self._channel)

    @cached_property
    def market_data(self) -> "market_data_pb2_grpc.MarketDataAsyncStub":
        return market_data_pb2_grpc.MarketDataStub(self._channel)

    @cached_property
    def admin(self) -> "admin_pb2_grpc.AdminAsyncStub":
        return admin_pb2_grpc.AdminStub(self._channel)

    @cached_property
    def history(self) -> "history_pb2_grpc.HistoryAsyncStub":
        return history_pb2_grpc.HistoryStub(self._channel)

    async def close(self) -> None:
        self.closed = True
        if "_channel" in vars(self):
            await self._channel.close()
            await _cancelled_streams()

    async def reach(self) -> None:
        """An exchange that was never there is a mistake to report now, not an outage to sit out."""
        if self.closed:
            raise CrossbookError("this client is closed")
        if self._reached:
            return
        try:
            request = market_data_pb2.GetParamsRequest()
            await self.market_data.GetParams(request, timeout=self.timeout)
        except grpc.aio.AioRpcError as error:
            if self._channel.get_state() is not grpc.ChannelConnectivity.READY:
                raise Unavailable(
                    f"no exchange answers at {self.address}: {self._diagnosis(error)}"
                ) from None
        self._reached = True

    def _diagnosis(self, error: grpc.aio.AioRpcError) -> str:
        details = " ".join((error.details() or "").split())
        if "refused" in details:
            return "nothing listens there; check the address, or start one with `crossbook up`"
        if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
            return f"no connection in {self.timeout:g} s"
        cause = details.rpartition("last error: ")[2]
        return f"check the address, and whether it {self._tls_advice} ({cause})"

    @property
    def _tls_advice(self) -> str:
        return "has TLS with a trusted certificate" if self._credentials else "needs TLS"

    async def persist(
        self, attempt: Callable[[], Awaitable[T]], changes: bool = False, at_most_once: bool = False
    ) -> T:
        """Repeats until there is an answer or the timeout passes. With `changes`, an attempt that
        went unanswered may have taken effect. It must be safe to repeat, unless `at_most_once`."""
        await self.reach()
        last: BaseException | None = None
        pending_calls = 0
        passing = Overloaded if at_most_once else PASSING
        trials = AsyncRetrying(
            retry=retry_if_exception_type(passing),
            wait=wait_random_exponential(0.05, max=1),
        )

        async def once() -> T:
            nonlocal last, pending_calls
            await self.reach()
            pending_calls += 1
            try:
                return await attempt()
            except (grpc.aio.AioRpcError, CrossbookError) as error:
                last = translated(error) if isinstance(error, grpc.aio.AioRpcError) else error
                pending_calls -= not isinstance(last, Unavailable)
                raise last from None

        try:
            async with asyncio.timeout(self.timeout):
                return await trials(once)
        except TimeoutError:
            why = f" ({last})" if last else ""
            message = f"the exchange at {self.address} gave no answer in {self.timeout:g} s{why}"
        except Unavailable as error:
            message = f"no answer came ({error}), and a repeat could undo a later change"
        except Unauthenticated as error:
            # This says nothing about what an earlier attempt did.
            if not (changes and pending_calls):
                raise
            raise OutcomeUnknown(
                f"an attempt went unanswered, and then: {error}; the outcome is unknown"
            ) from error
        if changes and pending_calls:
            raise OutcomeUnknown(f"{message}; the outcome is unknown")
        raise last if isinstance(last, Overloaded) else Unavailable(message)

    async def ask(self, method: "Method[Request, T]", request: Request) -> T:
        return await self.persist(lambda: self.call(method, request))

    async def change(
        self, method: "Method[Request, T]", request: Request, at_most_once: bool = False
    ) -> T:
        return await self.persist(lambda: self.call(method, request), True, at_most_once)

    def call(self, method: "Method[Request, T]", request: Request) -> Awaitable[T]:
        """Make one attempt, for `persist` to repeat."""
        return method(request, metadata=self.metadata, wait_for_ready=True)

    async def pages(self, method: Any, request: Any, field: str, limit: int | None) -> list[Any]:
        """The first `limit` entries of a paged query, or all of them."""
        found: list[Any] = []
        most = 2**32 - 1 if limit is None else whole("limit", limit)
        while len(found) < most:
            request.page_size = min(PAGE, most - len(found))
            response = await self.ask(method, request)
            found += getattr(response, field)
            request.page_token = response.next_page_token
            if not request.page_token:
                break
        return found


def _credentials(tls_ca: Path | str | None) -> grpc.ChannelCredentials:
    try:
        roots = Path(tls_ca).read_bytes() if tls_ca else None
    except OSError as error:
        raise InvalidInput(f"cannot read the TLS roots in {tls_ca}: {error.strerror}") from None
    if roots is not None and b"-----BEGIN" not in roots:
        raise InvalidInput(f"{tls_ca} holds no PEM certificate")
    return grpc.ssl_channel_credentials(roots)
