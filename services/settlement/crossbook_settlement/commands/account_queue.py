"""Runs each account's commands in order, and queues those that must wait.

A command waits if its outcome could depend on the account's pending requests, and later commands
wait behind it. Priority commands overtake the queue: a CancelAll, a clawback, and a cancel whose
own stream has nothing queued.
"""

from typing import Final

from crossbook_bus.core import Outbox
from crossbook_bus.errors import Fault
from crossbook_common.records.messages import (
    CLAWBACK,
    Cancel,
    CancelAll,
    Modify,
    Place,
    Transfer,
    rejection,
)
from crossbook_common.values.errors import Refusal, overloaded, voided
from crossbook_settlement.commands.waiting import QueuedCommand, WaitingCommands
from crossbook_settlement.ledger.balances import Account, Ledger
from crossbook_settlement.orders.order_entry import OrderEntry, still_cancelling
from crossbook_settlement.orders.order_store import OrderStore
from crossbook_settlement.payments.transfers import Transfers

# When more commands than this wait in a shard, a tenth are shed from the longest queues.
MAX_WAITING: Final = 100_000


class AccountQueues:
    def __init__(
        self,
        outbox: Outbox,
        ledger: Ledger,
        orders: OrderStore,
        order_entry: OrderEntry,
        transfers: Transfers,
        waiting: WaitingCommands,
        clawbacks: WaitingCommands,
    ) -> None:
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._orders: Final = orders
        self._order_entry: Final = order_entry
        self._transfers: Final = transfers
        self._waiting: Final = waiting
        # These clawbacks wait for funds on hold, and get them before any other command can.
        self._clawbacks: Final = clawbacks

    def admit(self, queued: QueuedCommand, account: Account) -> None:
        """Run, queue or refuse a command that has just arrived."""
        command, queue = queued.command, self._waiting.queues.get(account.name)
        if isinstance(command, Transfer) and command.kind == CLAWBACK:
            if not self._run(queued, account):
                self._wait(self._clawbacks, queued)
        elif queue is None:
            if self._is_behind_a_clawback(queued) or not self._run(queued, account):
                self._wait(self._waiting, queued)
        elif self._is_late(queued, account):
            self.refuse(queued, queued.context.refusal(self._ledger.now))
        elif isinstance(command, CancelAll):
            self._run_priority(queued, account, queue.places_in_scope(command.denoms))
        elif isinstance(command, Cancel) and not queue.has_from_same_call(queued):
            self._run_priority(queued, account, queue.places_with_id(command.order_id))
        else:
            self._wait(self._waiting, queued)
            if queue.commands and queue.first().context.has_ended(self._ledger.now):
                self.resume(account)

    def _is_behind_a_clawback(self, queued: QueuedCommand) -> bool:
        if not self._clawbacks.queues or isinstance(queued.command, (Cancel, CancelAll)):
            return False
        return queued.command.account in self._clawbacks.queues

    def _run_priority(
        self, queued: QueuedCommand, account: Account, overtaken: list[QueuedCommand]
    ) -> None:
        """Run a cancel or a CancelAll, after cancelling the queued orders that it covers."""
        order_entry, already_canceled = self._order_entry, 0
        for order in overtaken:
            command = order.command
            if isinstance(command, Place):
                self._waiting.dequeue(order)
                try:
                    if self._is_late(order, account):
                        raise order.context.refusal(self._ledger.now)
                    if order_entry.cancel_queued(order.gateway, command, order.context, account):
                        already_canceled += 1
                except Refusal as refusal:
                    self.refuse(order, refusal)
        self._run(queued, account, already_canceled)
        if overtaken:
            self.resume(account)

    def _wait(self, waiting: WaitingCommands, queued: QueuedCommand) -> None:
        waiting.enqueue(queued)
        if len(waiting.table.rows) > MAX_WAITING:
            refusal = overloaded(
                f"{MAX_WAITING} commands are waiting for a matcher, and this account has the most "
                "of them; nothing was done, so try again later"
            )
            for shed in waiting.shed(MAX_WAITING // 10):
                self.refuse(shed, refusal)

    def resume(self, account: Account) -> None:
        """Run the account's waiting commands, up to the first that must still wait."""
        while (waiting := self._next_for(account)) is not None:
            queued = waiting.queues[account.name].first()
            if not self._run(queued, account):
                return
            waiting.dequeue(queued)

    def void_waiting(self, account: Account) -> None:
        while (waiting := self._next_for(account)) is not None:
            queued = waiting.queues[account.name].first()
            waiting.dequeue(queued)
            self.refuse(queued, voided())

    def _next_for(self, account: Account) -> WaitingCommands | None:
        if self._clawbacks.queues and account.name in self._clawbacks.queues:
            return self._clawbacks
        return self._waiting if account.name in self._waiting.queues else None

    def _run(self, queued: QueuedCommand, account: Account, already_canceled: int = 0) -> bool:
        """Run or refuse the command. Return False, having done neither, if it must wait."""
        try:
            if self._is_late(queued, account):
                raise queued.context.refusal(self._ledger.now)
            return self._attempt(queued, account, already_canceled)
        except Refusal as refusal:
            self.refuse(queued, refusal)
            return True

    def _is_late(self, queued: QueuedCommand, account: Account) -> bool:
        has_ended = queued.context.has_ended(self._ledger.now)
        return has_ended and not self._order_entry.is_repeat(queued.command, account)

    def _attempt(self, queued: QueuedCommand, account: Account, already_canceled: int) -> bool:
        gateway, command, order_entry = queued.gateway, queued.command, self._order_entry
        at_limit = self._is_at_pending_limit(account)
        if isinstance(command, Place):
            return not at_limit and order_entry.place(gateway, command, queued.context, account)
        if isinstance(command, Modify):
            return not at_limit and order_entry.modify(gateway, command, queued.context, account)
        if isinstance(command, Transfer):
            may_run = not (at_limit and command.payee)
            return may_run and self._transfers.apply(command, account, queued.context.signer)
        if isinstance(command, Cancel):
            live = self._orders.find(account, command.order_id) if at_limit else None
            if live is not None and live.removals:
                raise still_cancelling(account)
            order_entry.cancel(gateway, command.call, account, command.order_id, not command.stream)
        elif isinstance(command, CancelAll):
            order_entry.cancel_all(gateway, command, account, already_canceled)
            details: dict[str, object] = {"account": account.name, "denoms": command.denoms}
            emitter = self._transfers.history.emitter
            emitter.write_action(self._ledger.now, queued.context.signer, "CancelAll", details)
        else:
            raise Fault(f"settlement got {type(command).__name__} from {gateway}")
        return True

    def _is_at_pending_limit(self, account: Account) -> bool:
        return self._order_entry.is_at_pending_limit(account)

    def refuse(self, queued: QueuedCommand, refusal: Refusal) -> None:
        command = queued.command
        if isinstance(command, Transfer):
            self._transfers.refuse(command, refusal)
        else:
            self._outbox.reply(queued.gateway, rejection(command.call, refusal))
