"""Converts a settlement shard's state when its exchange is switched to a newer format."""

from crossbook_bus.core import RowTable
from crossbook_common.records.messages import CLAWBACK
from crossbook_common.records.settlement_rows import ReferenceRow, serial_of
from crossbook_common.values import row_keys
from crossbook_settlement.orders.order_store import OrderStore


def to_format_2(references: RowTable, orders: OrderStore) -> None:
    """Give each clawback's reference a key with its denom, and index the closed orders."""
    for key, row in list(references.rows.items()):
        moved = ReferenceRow.loads(row)
        if moved.kind == CLAWBACK:
            _, account, reference = key.split(" ")
            references.drop(key)
            references.put(row_keys.clawback(account, moved.denom, reference), row)

    by_serial = {serial_of(row): key for key, row in orders.closed.copy()}
    for serial in sorted(by_serial):
        _, account, order_id = by_serial[serial].split(" ")
        orders.closed_index.add(account, serial, order_id)
