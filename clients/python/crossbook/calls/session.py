"""What the groups of calls share."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from crossbook.batching.batcher import Batcher
from crossbook.conversion.error_messages import Wording
from crossbook.errors import AlreadyExists, CrossbookError, Refused, checking, refusal
from crossbook.transport.asset_directory import Directory, Units
from crossbook.transport.connection import DEFAULT_ADDRESS, Connection, Request, T
from crossbook_common.values import names

if TYPE_CHECKING:
    from grpc.aio import UnaryUnaryMultiCallable as Method


@dataclass(repr=False, eq=False)
class Settings:
    """The arguments of both clients."""

    address: str = DEFAULT_ADDRESS
    # Market data needs none.
    key: str | None = None
    _: KW_ONLY
    # Whom the operator's key acts for, unless a call names another.
    account: str = ""
    units: Units = "display"
    tls: bool = False
    # A file of PEM roots; it turns TLS on too.
    tls_ca: Path | str | None = None
    # For how many seconds a request is repeated.
    timeout: float = 30

    def __post_init__(self) -> None:
        if self.account:
            _check_account(self.account)


class Session(Settings):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._connection = Connection(self.address, self.key, self.tls, self.tls_ca, self.timeout)
        self._directory = Directory(self._connection, self.units)
        self._batcher = Batcher(self._connection, self._directory)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Open orders stay open."""
        await self._batcher.close()
        await self._connection.close()

    async def _change(
        self, method: "Method[Request, T]", request: Request, at_most_once: bool = False
    ) -> T:
        """Make a change whose refusal may name assets, and word that in this client's terms."""
        try:
            return await self._connection.change(method, request, at_most_once)
        except Refused as error:
            if isinstance(error, AlreadyExists):
                # A used reference may have moved an asset that is newer than this client's list.
                with suppress(CrossbookError):
                    await self._directory.refresh()
            raise refusal(error.reason, Wording(self._directory).of(str(error))) from None

    def _acting_for(self, account: str) -> str:
        return _check_account(account) if account else self.account


def _check_account(account: str) -> str:
    with checking():
        return names.ACCOUNT.check("account", account)
