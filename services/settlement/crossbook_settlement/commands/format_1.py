"""How settlement behaves until its shard is switched to format 2. A replay of an older log must
give what the first run gave, so none of this may change.

Every command but a cancel waits its turn, each CancelAll removes each order again, nothing bounds
the requests in flight, clawbacks share the account's references, no answer says that it is to a
repeat, no Remove that it is a brake, each fill's fee is rounded down by itself, orders and
histories hold no times, and a full history drops its oldest.
"""

from typing import Final, final

import orjson

from crossbook_bus.core import Table
from crossbook_common.records.messages import CLAWBACK, Cancel, CancelAll, Transfer
from crossbook_common.records.rows import ReferenceRow, serial_of
from crossbook_common.values import row_keys
from crossbook_common.values.errors import overloaded
from crossbook_settlement.commands.account_queue import AccountQueues
from crossbook_settlement.commands.waiting import QueuedCommand
from crossbook_settlement.ledger.balances import Account
from crossbook_settlement.ledger.fees import Fees
from crossbook_settlement.orders.order_entry import OrderEntry
from crossbook_settlement.orders.order_store import OrderStore
from crossbook_settlement.payments.transfers import Transfers
from crossbook_settlement.recent.recent_rows import RecentRows

_MAX_WAITING: Final = 100_000


@final
class Format1AccountQueues(AccountQueues):
    def admit(self, turn: QueuedCommand, account: Account) -> None:
        command, queue = turn.command, self._waiting.queues.get(account.name)
        if queue is None or (
            isinstance(command, Cancel)
            and command.order_id in account.orders
            and not queue.has_from_same_call(turn)
        ):
            if not self._run(turn, account):
                self._waiting.join(turn)
        elif len(queue.turns) < _MAX_WAITING or isinstance(command, (Transfer, CancelAll)):
            self._waiting.join(turn)
        else:
            message = f"{account.name} has {_MAX_WAITING} commands waiting for a matcher; try later"
            self.refuse(turn, overloaded(message))

    def _attempt(self, turn: QueuedCommand, account: Account, withdrawn: int) -> bool:
        command = turn.command
        if not isinstance(command, CancelAll):
            return super()._attempt(turn, account, withdrawn)
        ticket, count = self._order_entry.next_ticket(), 0
        for ref in sorted(account.orders.values()):
            live = self._orders.live(ref)
            if all(denom in (live.spent.denom, live.gained.denom) for denom in command.denoms):
                self._order_entry.remove("", 0, live, ticket, False)
                count += 1
        self._order_entry.mass_cancels.begin(ticket, turn.gateway, command.call, count, 0)
        return True

    def _is_crowded(self, account: Account) -> bool:
        return False


def keep_to(
    is_format_1: bool,
    order_entry: OrderEntry,
    transfers: Transfers,
    orders: OrderStore,
    fees: Fees,
    histories: list[RecentRows],
) -> None:
    order_entry.tells_repeats = transfers.tells_repeats = (
        transfers.clawbacks_apart
    ) = not is_format_1
    orders.keeps_times = fees.carries_fractions = order_entry.marks_brakes = not is_format_1
    for history in histories:
        history.share_out(by_account=not is_format_1)


def index_closed_orders(orders: OrderStore) -> None:
    by_serial = {serial_of(row): key for key, row in orders.closed.copy()}
    for serial in sorted(by_serial):
        _, account, order_id = by_serial[serial].split(" ")
        orders.closed_index.add(account, serial, order_id)


def move_clawbacks_apart(references: Table) -> None:
    for key, row in list(references.rows.items()):
        moved = ReferenceRow(*orjson.loads(row))
        if moved.kind == CLAWBACK:
            _, account, reference = key.split(" ")
            references.drop(key)
            references.put(row_keys.clawback(account, moved.denom, reference), row)
