"""Queues commands in a format without `has_priority_commands`. Replays need this unchanged.

Every command but a cancel waits for those before it, each CancelAll removes each order again, and
nothing bounds the number of pending requests.
"""

from typing import Final, final

from crossbook_common.records.messages import Cancel, CancelAll, Transfer
from crossbook_common.values.errors import overloaded
from crossbook_settlement.commands.account_queue import AccountQueues
from crossbook_settlement.commands.waiting import QueuedCommand
from crossbook_settlement.ledger.balances import Account

_MAX_WAITING: Final = 100_000


@final
class PlainAccountQueues(AccountQueues):
    def admit(self, queued: QueuedCommand, account: Account) -> None:
        command, queue = queued.command, self._waiting.queues.get(account.name)
        if queue is None or (
            isinstance(command, Cancel)
            and command.order_id in account.orders
            and not queue.has_from_same_call(queued)
        ):
            if not self._run(queued, account):
                self._waiting.enqueue(queued)
        elif len(queue.commands) < _MAX_WAITING or isinstance(command, (Transfer, CancelAll)):
            self._waiting.enqueue(queued)
        else:
            message = f"{account.name} has {_MAX_WAITING} commands waiting for a matcher; try later"
            self.refuse(queued, overloaded(message))

    def _attempt(self, queued: QueuedCommand, account: Account, already_canceled: int) -> bool:
        command = queued.command
        if not isinstance(command, CancelAll):
            return super()._attempt(queued, account, already_canceled)
        ticket, count = self._order_entry.next_ticket(), 0
        for ref in sorted(account.orders.values()):
            live = self._orders.live(ref)
            if all(denom in (live.spent.denom, live.gained.denom) for denom in command.denoms):
                self._order_entry.remove("", 0, live, ticket, False)
                count += 1
        self._order_entry.mass_cancels.begin(ticket, queued.gateway, command.call, count, 0)
        return True

    def _is_at_pending_limit(self, account: Account) -> bool:
        return False
