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
from crossbook_common import keys
from crossbook_common.errors import overloaded
from crossbook_common.messages import CLAWBACK, Cancel, CancelAll, Transfer
from crossbook_common.rows import ReferenceRow, serial_of
from crossbook_settlement.desk import Desk
from crossbook_settlement.fees import Fees
from crossbook_settlement.history import History
from crossbook_settlement.ledger import Account
from crossbook_settlement.orders import Orders
from crossbook_settlement.transfers import Transfers
from crossbook_settlement.turns import Turns
from crossbook_settlement.waiting import Turn

_MAX_WAITING: Final = 100_000


@final
class Format1Turns(Turns):
    def admit(self, turn: Turn, account: Account) -> None:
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

    def _attempt(self, turn: Turn, account: Account, withdrawn: int) -> bool:
        command = turn.command
        if not isinstance(command, CancelAll):
            return super()._attempt(turn, account, withdrawn)
        ticket, count = self._desk.next_ticket(), 0
        for ref in sorted(account.orders.values()):
            live = self._orders.live(ref)
            if all(denom in (live.spent.denom, live.gained.denom) for denom in command.denoms):
                self._desk.remove("", 0, live, ticket, False)
                count += 1
        self._desk.mass_cancels.begin(ticket, turn.gateway, command.call, count, 0)
        return True

    def _is_crowded(self, account: Account) -> bool:
        return False


def keep_to(
    is_format_1: bool,
    desk: Desk,
    transfers: Transfers,
    orders: Orders,
    fees: Fees,
    histories: list[History],
) -> None:
    desk.tells_repeats = transfers.tells_repeats = transfers.clawbacks_apart = not is_format_1
    orders.keeps_times = fees.carries_fractions = desk.marks_brakes = not is_format_1
    for history in histories:
        history.share_out(by_account=not is_format_1)


def index_closed_orders(orders: Orders) -> None:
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
            references.put(keys.clawback(account, moved.denom, reference), row)
