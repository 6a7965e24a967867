"""The requests that a settlement shard has sent and that await an answer, and their stored form.

Each request has a ticket, which the Done or Declined that answers it repeats.
"""

from enum import IntEnum
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.records.settlement_rows import Amendment, PendingRequestRow
from crossbook_common.values import row_keys
from crossbook_common.values.price import NO_PRICE
from crossbook_settlement.ledger.balances import Account, Ledger
from crossbook_settlement.ledger.holds import Hold, restore_hold


class RequestKind(IntEnum):
    ENTER = 1
    AMEND = 2
    REMOVE = 3
    PAY = 4


ENTER: Final = RequestKind.ENTER
AMEND: Final = RequestKind.AMEND
REMOVE: Final = RequestKind.REMOVE
PAY: Final = RequestKind.PAY


@final
@mypyc_attr(acyclic=True)
class PendingRequest:
    """A request to a matcher, or with PAY an offer to another settlement shard.

    The `order_id` of a PAY is the payment's reference.
    """

    def __init__(
        self, kind: RequestKind, gateway: str, call: int, account: Account, order_id: str, ref: int
    ) -> None:
        self.kind: Final = kind
        self.gateway: Final = gateway
        self.call: Final = call
        self.account: Final = account
        self.order_id: Final = order_id
        self.ref: Final = ref
        self.hold: Hold | None = None
        # An AMEND asks for this price and quantity. Whether it succeeds or not, the order ends up
        # with at most `top_price` and `top_quantity`.
        self.price = NO_PRICE
        self.quantity = 0
        self.top_price = NO_PRICE
        self.top_quantity = 0
        # A REMOVE that is a part of a CancelAll has that command's ticket here.
        self.part_of = 0
        self.saved = False

    def row(self) -> PendingRequestRow:
        amendment = Amendment(self.price, self.quantity, self.top_price, self.top_quantity)
        return PendingRequestRow(
            int(self.kind), self.gateway, self.call, self.account.name, self.order_id, self.ref,
            self.part_of, amendment, None if self.hold is None else self.hold.row(),
        )  # fmt: skip


def pending_key(ticket: int) -> str:
    return f"{row_keys.PENDING_REQUEST} {row_keys.sortable_number(ticket)}"


def restore_request(ledger: Ledger, row: PendingRequestRow) -> PendingRequest:
    account, kind = ledger.account(row.account), RequestKind(row.kind)
    pending = PendingRequest(kind, row.gateway, row.call, account, row.order_id, row.ref)
    pending.part_of, pending.saved = row.part_of, True
    amendment = row.amendment
    pending.price, pending.quantity = amendment.price, amendment.quantity
    pending.top_price, pending.top_quantity = amendment.top_price, amendment.top_quantity
    pending.hold = None if row.hold is None else restore_hold(account, row.hold)
    return pending
