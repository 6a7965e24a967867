"""The interface through which a gateway searches the SQL history, without knowing any SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final, Generic, Protocol, TypeVar

from crossbook_bus.topology import Address

# No time, serial or id in the history is larger than this.
MAX_INTEGER: Final = 2**63 - 1
Record = TypeVar("Record", bound=tuple[Any, ...])
Key = tuple[int | str, ...]


@dataclass(frozen=True)
class Search(Generic[Record]):
    """Selects the rows that have the `given` values, sorted by the columns in `order`.

    An index must have exactly those columns, so that a search reads only the rows that it returns.
    """

    kind: type[Record]
    given: Mapping[str, str | int]
    order: tuple[str, ...]
    backwards: bool = False
    # The leading `order` columns of a row must lie strictly between these bounds.
    after: Key = ()
    before: Key = ()


class Archive(Protocol):
    """A gateway's view of the SQL history. Both methods raise Unavailable if it cannot be read."""

    async def entries(self, shards: Sequence[Address]) -> dict[Address, int]:
        """Return how many of each shard's entries it has applied, or 0 before the ledger opens."""

    async def find(self, search: Search[Record], limit: int) -> list[Record]: ...
