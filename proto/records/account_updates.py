"""The updates that settlement records for an account's stream, and the rows that hold them.

A row is `[serial, [count, time, *updates]]`, and is stored under the cursor of its last update. A
format without `groups_account_updates` has `[serial, update]` instead.
"""

from typing import Final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.message import Message
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import BalanceRow, Fill
from crossbook_common.values.stored_fields import Inline, Name
from proto.records.syntax import record

# The count has one digit, so that `count_updates` need not decode the row.
MAX_UPDATES_PER_ROW: Final = 9


@mypyc_attr(acyclic=True)
class AccountUpdate(Message):
    pass


@record(since=1)
class DenomBalance:
    denom: Name
    figures: Inline[BalanceRow]


@record(since=1, tag="order")
class OrderUpdate(AccountUpdate):
    order: Order


@record(since=1, tag="fill")
class FillUpdate(AccountUpdate):
    fill: Fill


@record(since=1, tag="balance")
class BalanceUpdate(AccountUpdate):
    balance: DenomBalance


def row_of_updates(serial: int, time: int, updates: list[str]) -> str:
    """The time tells this row from a similar one in another history, as after a restore."""
    return f"[{serial},[{len(updates)},{time},{','.join(updates)}]]"


def row_of_one_update(serial: int, update: str) -> str:
    return f"[{serial},{update}]"


def updates_of(row: str) -> list[Message]:
    content = orjson.loads(row)[1]
    updates = [content] if isinstance(content[0], str) else content[2:]
    return [parse(update) for update in updates]  # noqa: F821 (it is generated)


def count_updates(row: str) -> int:
    first = row[row.index(",") + 2]
    return 1 if first == '"' else ord(first) - ord("0")
