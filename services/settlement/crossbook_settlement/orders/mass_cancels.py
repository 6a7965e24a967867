"""Counts a CancelAll's removals as they finish, and answers it after the last."""

from typing import Final, final

import orjson

from crossbook_bus.core import Outbox, Table, encode
from crossbook_common.records.messages import ValueReply
from crossbook_common.values import row_keys


@final
class MassCancels:
    def __init__(self, outbox: Outbox) -> None:
        self.table: Final = Table()
        self._outbox: Final = outbox

    def begin(self, ticket: int, gateway: str, call: int, removals: int, canceled: int) -> None:
        if removals:
            row = encode([gateway, call, removals, canceled])
            self.table.put(f"{row_keys.MASS_CANCEL} {ticket}", row)
        else:
            self._outbox.reply(gateway, ValueReply(call, canceled))

    def count(self, ticket: int, was_canceled: bool) -> None:
        key = f"{row_keys.MASS_CANCEL} {ticket}"
        gateway, call, left, canceled = orjson.loads(self.table.rows[key])
        if left > 1:
            self.table.put(key, encode([gateway, call, left - 1, canceled + was_canceled]))
        else:
            self.table.drop(key)
            self._outbox.reply(gateway, ValueReply(call, canceled + was_canceled))
