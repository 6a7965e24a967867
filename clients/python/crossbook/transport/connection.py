"""A Connection holds the gRPC channel to an exchange, and retries the requests on it."""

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
from crossbook.values import check_int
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
PAGE_SIZE = 1000
# A request is retried after these failures.
RETRYABLE = (Unavailable, Overloaded, SlowReader)
_OPTIONS = {
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    # Keepalive pings detect a gateway that has vanished under an idle stream.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.keepalive_timeout_ms": 10_000,
    # This is what really bounds the wait for a ping's reply. It is a minute if unset.
    "grpc.http2.ping_timeout_ms": 10_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.max_receive_message_length": 64 * 1024 * 1024,
    # Without this, a new client would inherit the failure and the back-off of an older one.
    "grpc.use_local_subchannel_pool": 1,
}


def is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def from_rpc_error(error: grpc.aio.AioRpcError) -> CrossbookError:
    reason = next((v for k, v in error.trailing_metadata() or () if k == "crossbook-reason"), None)
    message = " ".join((error.details() or error.code().name).split())
    if reason is not None:
        return refusal(str(reason), message)
    if error.code() is grpc.StatusCode.UNIMPLEMENTED and "not found" in message:
        return InvalidInput("the server lacks this call: it is an older release, or not Crossbook")
    if error.code() in (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.UNIMPLEMENTED):
        return InvalidInput(f"the server does not take this request: {message}")
    return Unavailable(message)


async def _await_cancelled_streams() -> None:
    """Wait briefly for the cancelled streams to end.

    gRPC learns of a cancelled stream's end a moment after its channel has closed. If this event
    loop is gone by then, another loop prints a traceback. Other channels' streams look the same, so
    the wait is bounded.
    """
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
        """Create the channel on first use, since it belongs to the event loop that then runs."""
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
            await _await_cancelled_streams()

    async def check_reachable(self) -> None:
        """Fail at once if the exchange has never responded, which suggests a wrong address."""
        if self.closed:
            raise CrossbookError("this client is closed")
        if self._reached:
            return
        try:
            request = market_data_pb2.GetParamsRequest()
            await self.market_data.GetParams(request, timeout=self.timeout)
        except grpc.aio.AioRpcError as error:
            if self._channel.get_state() is not grpc.ChannelConnectivity.READY:
                why = self._diagnosis(error)
                raise Unavailable(f"no exchange answers at {self.address}: {why}") from None
        self._reached = True

    def _diagnosis(self, error: grpc.aio.AioRpcError) -> str:
        details = " ".join((error.details() or "").split())
        if "refused" in details:
            return "nothing listens there; check the address, or start one with `crossbook up`"
        if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
            return f"no connection in {self.timeout:g} s"
        cause = details.rpartition("last error: ")[2]
        tls = "has TLS with a trusted certificate" if self._credentials else "needs TLS"
        return f"check the address, and whether it {tls} ({cause})"

    async def retry(
        self, attempt: Callable[[], Awaitable[T]], changes: bool = False, at_most_once: bool = False
    ) -> T:
        """Retry `attempt` until the exchange responds or the timeout passes.

        With `changes`, an unanswered attempt may have taken effect, so giving up raises
        OutcomeUnknown. With `at_most_once`, only an attempt that was refused for overload is
        retried; otherwise the attempt must be safe to repeat.
        """
        await self.check_reachable()
        last: BaseException | None = None
        unanswered = 0
        retryable = retry_if_exception_type(Overloaded if at_most_once else RETRYABLE)
        retrying = AsyncRetrying(retry=retryable, wait=wait_random_exponential(0.05, max=1))

        async def once() -> T:
            nonlocal last, unanswered
            await self.check_reachable()
            unanswered += 1
            try:
                return await attempt()
            except (grpc.aio.AioRpcError, CrossbookError) as error:
                last = from_rpc_error(error) if isinstance(error, grpc.aio.AioRpcError) else error
                unanswered -= not isinstance(last, Unavailable)
                raise last from None

        try:
            async with asyncio.timeout(self.timeout):
                return await retrying(once)
        except TimeoutError:
            why = f" ({last})" if last else ""
            message = f"the exchange at {self.address} gave no answer in {self.timeout:g} s{why}"
        except Unavailable as error:
            message = f"no answer came ({error}), and a repeat could undo a later change"
        except Unauthenticated as error:
            # This refusal says nothing about what an earlier attempt did.
            if not (changes and unanswered):
                raise
            message = f"an attempt went unanswered, and then: {error}"
            raise OutcomeUnknown(f"{message}; the outcome is unknown") from error
        if changes and unanswered:
            raise OutcomeUnknown(f"{message}; the outcome is unknown")
        raise last if isinstance(last, Overloaded) else Unavailable(message)

    async def query(self, method: "Method[Request, T]", request: Request) -> T:
        return await self.retry(lambda: self.call(method, request))

    async def change(
        self, method: "Method[Request, T]", request: Request, at_most_once: bool = False
    ) -> T:
        return await self.retry(lambda: self.call(method, request), True, at_most_once)

    def call(self, method: "Method[Request, T]", request: Request) -> Awaitable[T]:
        """Make one attempt, for `retry` to repeat."""
        return method(request, metadata=self.metadata, wait_for_ready=True)

    async def read_pages(self, rpc: Any, request: Any, field: str, limit: int | None) -> list[Any]:
        """Return the first `limit` entries of a paged query, or all of them."""
        found: list[Any] = []
        maximum = 2**32 - 1 if limit is None else check_int("limit", limit)
        while len(found) < maximum:
            request.page_size = min(PAGE_SIZE, maximum - len(found))
            response = await self.query(rpc, request)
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
