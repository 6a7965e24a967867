"""The base classes of the exchange's cores, which add its messages to the bus's `ShardCore`."""

from typing import Final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import Changes, RowTable, ShardCore, StoredRows
from crossbook_bus.message import Message, Row
from crossbook_bus.shard import GATEWAY_PREFIX
from crossbook_bus.topology import Topology
from crossbook_common.records import messages
from crossbook_common.records.messages import Timed, rejection
from crossbook_common.values.errors import voided


@mypyc_attr(allow_interpreted_subclasses=True)
class ExchangeCore(ShardCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        # While `handle_timed` handles a request, this is the signer from its context.
        self.signer = ""

    def parse(self, row: Row) -> Message:
        return messages.parse(row)

    def handle_timed(self, timed: Timed, gateway: str, now: int) -> None:
        """Handle the wrapped request, or refuse it if its lifetime has ended."""
        if timed.context.has_ended(now):
            self.outbox.reply(gateway, rejection(timed.request.call, timed.context.refusal(now)))
        else:
            self.signer = timed.context.signer
            self.handle(timed.request, gateway, now)
            self.signer = ""

    def void(self, row: Row, sender: str, now: int) -> None:
        """Refuse a gateway's voided request, for which nothing is held yet.

        The row is not parsed, since a malformed row may be what stopped the shard.
        """
        if sender.startswith(GATEWAY_PREFIX):
            match row:
                case ["Timed", [_, int(call), *_], *_] | [_, int(call), *_]:
                    self.outbox.reply(sender, rejection(call, voided()))
        else:
            super().void(row, sender, now)


@mypyc_attr(allow_interpreted_subclasses=True)
class TableCore(ExchangeCore):
    """A core whose whole state is one table."""

    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        self.table: Final = RowTable()

    def take_changes(self) -> Changes:
        return self.table.take_changes()

    def tables(self) -> list[StoredRows]:
        return [self.table]

    def restore(self, key: str, row: str) -> None:
        self.table.rows[key] = row
