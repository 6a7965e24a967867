"""Gives each of an account's commands its turn.

Commands go in order, and one that must wait holds up those behind it. The brakes pass them all: a
CancelAll, a cancel from another call, and a clawback.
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

# For a shard. Past it, the accounts with the most lose a tenth of that between them.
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
        # Those that need what requests in flight hold. They get it before any other command can.
        self._clawbacks: Final = clawbacks

    def admit(self, turn: QueuedCommand, account: Account) -> None:
        command, queue = turn.command, self._waiting.queues.get(account.name)
        if isinstance(command, Transfer) and command.kind == CLAWBACK:
            if not self._run(turn, account):
                self._wait(self._clawbacks, turn)
        elif queue is None:
            if self._is_behind_a_clawback(turn) or not self._run(turn, account):
                self._wait(self._waiting, turn)
        elif turn.context.has_ended(self._ledger.now) and not self._order_entry.is_repeat(
            command, account
        ):
            self.refuse(turn, turn.context.refusal(self._ledger.now))
        elif isinstance(command, CancelAll):
            self._run_priority(turn, account, queue.placing_in(command.denoms))
        elif isinstance(command, Cancel) and not queue.has_from_same_call(turn):
            self._run_priority(turn, account, queue.placing(command.order_id))
        else:
            self._wait(self._waiting, turn)
            if queue.turns and queue.first().context.has_ended(self._ledger.now):
                self.resume(account)

    def _is_behind_a_clawback(self, turn: QueuedCommand) -> bool:
        queues, command = self._clawbacks.queues, turn.command
        return (
            bool(queues)
            and command.account in queues
            and not isinstance(command, (Cancel, CancelAll))
        )

    def _run_priority(
        self, turn: QueuedCommand, account: Account, passed: list[QueuedCommand]
    ) -> None:
        """The orders that it passes and would have cancelled must not outlive it."""
        withdrawn = 0
        for waiting in passed:
            command = waiting.command
            if isinstance(command, Place):
                self._waiting.leave(waiting)
                try:
                    self._check_in_time(waiting, account)
                    if self._order_entry.withdraw(
                        waiting.gateway, command, waiting.context, account
                    ):
                        withdrawn += 1
                except Refusal as refusal:
                    self.refuse(waiting, refusal)
        self._run(turn, account, withdrawn)
        if passed:
            self.resume(account)

    def _wait(self, waiting: WaitingCommands, turn: QueuedCommand) -> None:
        waiting.join(turn)
        if len(waiting.table.rows) > MAX_WAITING:
            refusal = overloaded(
                f"{MAX_WAITING} commands are waiting for a matcher, and this account has the most "
                "of them; nothing was done, so try again later"
            )
            for shed in waiting.shed(MAX_WAITING // 10):
                self.refuse(shed, refusal)

    def resume(self, account: Account) -> None:
        """Call when one of the account's requests has landed."""
        while (waiting := self._next_for(account)) is not None:
            turn = waiting.queues[account.name].first()
            if not self._run(turn, account):
                return
            waiting.leave(turn)

    def void_waiting(self, account: Account) -> None:
        while (waiting := self._next_for(account)) is not None:
            turn = waiting.queues[account.name].first()
            waiting.leave(turn)
            self.refuse(turn, voided())

    def _next_for(self, account: Account) -> WaitingCommands | None:
        if self._clawbacks.queues and account.name in self._clawbacks.queues:
            return self._clawbacks
        return self._waiting if account.name in self._waiting.queues else None

    def _run(self, turn: QueuedCommand, account: Account, withdrawn: int = 0) -> bool:
        """False if the command must wait."""
        try:
            self._check_in_time(turn, account)
            return self._attempt(turn, account, withdrawn)
        except Refusal as refusal:
            self.refuse(turn, refusal)
            return True

    def _check_in_time(self, turn: QueuedCommand, account: Account) -> None:
        now = self._ledger.now
        if turn.context.has_ended(now) and not self._order_entry.is_repeat(turn.command, account):
            raise turn.context.refusal(now)

    def _attempt(self, turn: QueuedCommand, account: Account, withdrawn: int) -> bool:
        gateway, command, order_entry = turn.gateway, turn.command, self._order_entry
        crowded = self._is_crowded(account)
        if isinstance(command, Place):
            return not crowded and order_entry.place(gateway, command, turn.context, account)
        if isinstance(command, Modify):
            return not crowded and order_entry.modify(gateway, command, turn.context, account)
        if isinstance(command, Transfer):
            may_go = not (crowded and command.payee)
            return may_go and self._transfers.apply(command, account, turn.context.signer)
        if isinstance(command, Cancel):
            live = self._orders.find(account, command.order_id) if crowded else None
            if live is not None and live.removals:
                raise still_cancelling(account)
            order_entry.cancel(gateway, command.call, account, command.order_id, not command.stream)
        elif isinstance(command, CancelAll):
            order_entry.cancel_all(gateway, command, account, withdrawn)
            details: dict[str, object] = {"account": account.name, "denoms": command.denoms}
            emitter = self._transfers.books.emitter
            emitter.act(self._ledger.now, turn.context.signer, "CancelAll", details)
        else:
            raise Fault(f"settlement got {type(command).__name__} from {gateway}")
        return True

    def _is_crowded(self, account: Account) -> bool:
        return self._order_entry.is_crowded(account)

    def refuse(self, turn: QueuedCommand, refusal: Refusal) -> None:
        command = turn.command
        if isinstance(command, Transfer):
            self._transfers.refuse(command, refusal)
        else:
            self._outbox.reply(turn.gateway, rejection(command.call, refusal))
