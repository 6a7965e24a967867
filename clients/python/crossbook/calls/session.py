"""A Session holds the settings and the connection that all of a client's methods share."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from crossbook.batching.batcher import Batcher
from crossbook.conversion.error_messages import MessageRewriter
from crossbook.errors import AlreadyExists, CrossbookError, Refused, as_client_errors, refusal
from crossbook.transport.asset_directory import AssetDirectory, Units
from crossbook.transport.connection import DEFAULT_ADDRESS, Connection, Request, T
from crossbook_common.values import names

if TYPE_CHECKING:
    from grpc.aio import UnaryUnaryMultiCallable as Method


@dataclass(repr=False, eq=False)
class ClientSettings:
    """These are the arguments of both `AsyncClient` and `Client`."""

    address: str = DEFAULT_ADDRESS
    # Market data needs no key.
    key: str | None = None
    _: KW_ONLY
    # The operator's key acts for this account, unless a call names another.
    account: str = ""
    units: Units = "display"
    tls: bool = False
    # This file holds root certificates as PEM. Giving it also turns TLS on.
    tls_ca: Path | str | None = None
    # A request is retried for this many seconds.
    timeout: float = 30

    def __post_init__(self) -> None:
        if self.account:
            _check_account(self.account)


class Session(ClientSettings):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._connection = Connection(self.address, self.key, self.tls, self.tls_ca, self.timeout)
        self._assets = AssetDirectory(self._connection, self.units)
        self._batcher = Batcher(self._connection, self._assets)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connection. Open orders stay open."""
        await self._batcher.close()
        await self._connection.close()

    async def _change(
        self, method: "Method[Request, T]", request: Request, at_most_once: bool = False
    ) -> T:
        """Make a change, and rewrite its refusal in this client's names and units."""
        try:
            return await self._connection.change(method, request, at_most_once)
        except Refused as error:
            if isinstance(error, AlreadyExists):
                # A used reference may have moved an asset that this client has not cached yet.
                with suppress(CrossbookError):
                    await self._assets.refresh()
            raise refusal(error.reason, MessageRewriter(self._assets).rewrite(str(error))) from None

    def _acting_for(self, account: str) -> str:
        return _check_account(account) if account else self.account


def _check_account(account: str) -> str:
    with as_client_errors():
        return names.ACCOUNT.check("account", account)
