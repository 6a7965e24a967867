"""The queues, one for each account, of the commands that wait for its pending requests."""

from collections import OrderedDict
from heapq import heapify, heapreplace
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import RowTable
from crossbook_bus.errors import Fault
from crossbook_common.records.messages import Command, Place, Timed
from crossbook_common.records.request_context import UNLIMITED, RequestContext
from crossbook_common.records.settlement_rows import WaitingRow
from crossbook_common.values import row_keys


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class QueuedCommand:
    def __init__(self, gateway: str, command: Command, context: RequestContext) -> None:
        self.gateway: Final = gateway
        self.command: Final = command
        self.context: Final = context
        # The serial orders the commands of one queue, and is the end of the row's key.
        self.serial = 0


@final
class CommandQueue:
    """One account's queue. An index lets a cancel find the orders that it covers without a scan."""

    def __init__(self) -> None:
        self.commands: Final[OrderedDict[int, QueuedCommand]] = OrderedDict()
        self._index: Final[dict[str, dict[int, QueuedCommand]]] = {}

    def first(self) -> QueuedCommand:
        return self.commands[next(iter(self.commands))]

    def last(self) -> QueuedCommand:
        return self.commands[next(reversed(self.commands))]

    def add(self, queued: QueuedCommand) -> None:
        self.commands[queued.serial] = queued
        for key in _index_keys(queued):
            self._index.setdefault(key, {})[queued.serial] = queued

    def remove(self, queued: QueuedCommand) -> None:
        del self.commands[queued.serial]
        for key in _index_keys(queued):
            del self._index[key][queued.serial]
            if not self._index[key]:
                del self._index[key]

    def has_from_same_call(self, queued: QueuedCommand) -> bool:
        """Return whether a command from the same Submit stream is in the queue."""
        return queued.command.stream != 0 and _call_key(queued) in self._index

    def places_with_id(self, order_id: str) -> list[QueuedCommand]:
        return list(self._index.get(f"id {order_id}", {}).values())

    def places_in_scope(self, denoms: list[str]) -> list[QueuedCommand]:
        """Return the queued orders that trade every one of `denoms`."""
        return list(self._index.get(_scope_key(denoms), {}).values())


@final
class WaitingCommands:
    """The queues of all of a shard's accounts, and the table that stores them."""

    def __init__(self, table: str) -> None:
        self.table: Final = RowTable()
        # An account has an entry here only while its queue is not empty.
        self.queues: Final[dict[str, CommandQueue]] = {}
        self._table_letter: Final = table

    def enqueue(self, queued: QueuedCommand) -> None:
        command, context = queued.command, queued.context
        queue = self._queue(command.account)
        queued.serial = queue.last().serial + 1 if queue.commands else 0
        queue.add(queued)
        message = command if context is UNLIMITED else Timed(command, context)
        self.table.put(self._key(queued), WaitingRow(queued.gateway, message).json())

    def dequeue(self, queued: QueuedCommand) -> None:
        queue = self.queues[queued.command.account]
        queue.remove(queued)
        self.table.drop(self._key(queued))
        if not queue.commands:
            del self.queues[queued.command.account]

    def shed(self, count: int) -> list[QueuedCommand]:
        """Remove and return `count` commands, each time the newest of the longest queue."""
        longest = [(-len(queue.commands), account) for account, queue in self.queues.items()]
        heapify(longest)
        shed: list[QueuedCommand] = []
        for _ in range(count):
            length, account = longest[0]
            heapreplace(longest, (length + 1, account))
            shed.append(self.queues[account].last())
            self.dequeue(shed[-1])
        return shed

    def restored(self) -> None:
        """Rebuild the queues from the table's rows."""
        for key, row in self.table.rows.items():
            stored = WaitingRow.loads(row)
            message, context = stored.message, UNLIMITED
            if isinstance(message, Timed):
                context, message = message.context, message.request
            if not isinstance(message, Command):
                raise Fault(f"the checkpoint row {key} holds no command")
            queued = QueuedCommand(stored.gateway, message, context)
            queued.serial = row_keys.trailing_number(key)
            self._queue(message.account).add(queued)

    def _queue(self, account: str) -> CommandQueue:
        queue = self.queues.get(account)
        if queue is None:
            queue = self.queues[account] = CommandQueue()
        return queue

    def _key(self, queued: QueuedCommand) -> str:
        serial = row_keys.sortable_number(queued.serial)
        return row_keys.of_account(self._table_letter, queued.command.account, serial)


def _index_keys(queued: QueuedCommand) -> list[str]:
    command = queued.command
    if not isinstance(command, Place):
        return [_call_key(queued)]
    base, quote = command.terms.base, command.terms.quote
    scopes: list[list[str]] = [[], [base], [quote], [base, quote]]
    return [_call_key(queued), f"id {command.terms.order_id}", *map(_scope_key, scopes)]


def _call_key(queued: QueuedCommand) -> str:
    return f"call {queued.gateway} {queued.command.stream}"


def _scope_key(denoms: list[str]) -> str:
    return "in " + " ".join(sorted(denoms))
