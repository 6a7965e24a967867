"""Counts a CancelAll's removals as they finish, and answers it after the last."""

from typing import Final, final

from crossbook_bus.core import Outbox, RowTable
from crossbook_common.records.messages import ValueReply
from crossbook_common.records.settlement_rows import MassCancelRow
from crossbook_common.values import row_keys


@final
class MassCancels:
    def __init__(self, outbox: Outbox) -> None:
        self.table: Final = RowTable()
        self._outbox: Final = outbox

    def begin(self, ticket: int, gateway: str, call: int, removals: int, canceled: int) -> None:
        if removals:
            row = MassCancelRow(gateway, call, removals, canceled).json()
            self.table.put(f"{row_keys.MASS_CANCEL} {ticket}", row)
        else:
            self._outbox.reply(gateway, ValueReply(call, canceled))

    def count(self, ticket: int, was_canceled: bool) -> None:
        key = f"{row_keys.MASS_CANCEL} {ticket}"
        row = MassCancelRow.loads(self.table.rows[key])
        row.left, row.canceled = row.left - 1, row.canceled + was_canceled
        if row.left:
            self.table.put(key, row.json())
        else:
            self.table.drop(key)
            self._outbox.reply(row.gateway, ValueReply(row.call, row.canceled))
