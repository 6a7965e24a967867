"""Commands that wait, in order, for their account's requests in flight."""

from collections import OrderedDict
from heapq import heapify, heapreplace
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import Table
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
        # Its place in its queue.
        self.serial = 0


@final
class CommandQueue:
    """One account's. It is indexed, so that a brake costs no more than what it finds."""

    def __init__(self) -> None:
        self.turns: Final[OrderedDict[int, QueuedCommand]] = OrderedDict()
        self._by_label: Final[dict[str, dict[int, QueuedCommand]]] = {}

    def first(self) -> QueuedCommand:
        return self.turns[next(iter(self.turns))]

    def last(self) -> QueuedCommand:
        return self.turns[next(reversed(self.turns))]

    def add(self, turn: QueuedCommand) -> None:
        self.turns[turn.serial] = turn
        for label in _labels(turn):
            self._by_label.setdefault(label, {})[turn.serial] = turn

    def remove(self, turn: QueuedCommand) -> None:
        del self.turns[turn.serial]
        for label in _labels(turn):
            del self._by_label[label][turn.serial]
            if not self._by_label[label]:
                del self._by_label[label]

    def has_from_same_call(self, turn: QueuedCommand) -> bool:
        return turn.command.stream != 0 and _call_label(turn) in self._by_label

    def placing(self, order_id: str) -> list[QueuedCommand]:
        return list(self._by_label.get(f"id {order_id}", {}).values())

    def placing_in(self, denoms: list[str]) -> list[QueuedCommand]:
        """The orders that trade every one of the denoms."""
        return list(self._by_label.get(_scope_label(denoms), {}).values())


@final
class WaitingCommands:
    def __init__(self, table: str) -> None:
        self.table: Final = Table()
        # By account. No queue is empty.
        self.queues: Final[dict[str, CommandQueue]] = {}
        self._letter: Final = table

    def join(self, turn: QueuedCommand) -> None:
        queue = self._queue(turn.command.account)
        turn.serial = queue.last().serial + 1 if queue.turns else 0
        queue.add(turn)
        message = turn.command if turn.context is UNLIMITED else Timed(turn.command, turn.context)
        self.table.put(self._key(turn), WaitingRow(turn.gateway, message).json())

    def leave(self, turn: QueuedCommand) -> None:
        queue = self.queues[turn.command.account]
        queue.remove(turn)
        self.table.drop(self._key(turn))
        if not queue.turns:
            del self.queues[turn.command.account]

    def shed(self, count: int) -> list[QueuedCommand]:
        """Takes out that many, each the newest of the queue that is then the longest."""
        longest = [(-len(queue.turns), account) for account, queue in self.queues.items()]
        heapify(longest)
        shed: list[QueuedCommand] = []
        for _ in range(count):
            length, account = longest[0]
            heapreplace(longest, (length + 1, account))
            shed.append(self.queues[account].last())
            self.leave(shed[-1])
        return shed

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            stored = WaitingRow.loads(row)
            message, context = stored.message, UNLIMITED
            if isinstance(message, Timed):
                context, message = message.context, message.request
            if not isinstance(message, Command):
                raise Fault(f"the checkpoint row {key} holds no command")
            turn = QueuedCommand(stored.gateway, message, context)
            turn.serial = row_keys.count_of(key)
            self._queue(message.account).add(turn)

    def _queue(self, account: str) -> CommandQueue:
        queue = self.queues.get(account)
        if queue is None:
            queue = self.queues[account] = CommandQueue()
        return queue

    def _key(self, turn: QueuedCommand) -> str:
        return row_keys.of_account(
            self._letter, turn.command.account, row_keys.counted(turn.serial)
        )


def _labels(turn: QueuedCommand) -> list[str]:
    command = turn.command
    if not isinstance(command, Place):
        return [_call_label(turn)]
    base, quote = command.terms.base, command.terms.quote
    scopes: list[list[str]] = [[], [base], [quote], [base, quote]]
    return [_call_label(turn), f"id {command.terms.order_id}", *map(_scope_label, scopes)]


def _call_label(turn: QueuedCommand) -> str:
    return f"call {turn.gateway} {turn.command.stream}"


def _scope_label(denoms: list[str]) -> str:
    return "in " + " ".join(sorted(denoms))
