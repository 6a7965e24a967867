"""When a command may be sent again, and what the answer then means, in every client."""

from collections.abc import Iterable, Sequence
from typing import Literal

from crossbook_common.v1 import types_pb2 as types

Verdict = Literal["refused", "unknown", "forgotten"]


def together(commands: Iterable[tuple[str, str]]) -> int:
    """How many may be in flight, given each one's kind and order id. Repeated, a modify would undo
    a later one, and a modify or a cancel would act on an order that was placed after it."""
    modified, canceled, count = set[str](), set[str](), 0
    for kind, order_id in commands:
        if kind == "cancel":
            canceled.add(order_id)
        elif order_id in modified or (kind == "place" and order_id in canceled):
            break
        elif kind == "modify":
            modified.add(order_id)
        count += 1
    return count


def again_from(reasons: Sequence[int | None]) -> int:
    """Given why each command was refused, if it was. Only the refusals at the end can be sent
    again, or a later command would have overtaken them. One of them may be only for want of a
    command that was turned away before it."""
    again = at = len(reasons)
    while at and reasons[at - 1] is not None:
        at -= 1
        if reasons[at] == types.REASON_OVERLOADED:
            again = at
    return again


def first_sent(steady: int, offset_then: int | None, offset_now: int | None) -> int | None:
    """The exchange's time at a first try, from the steady clock's and how far it is ahead of that.
    If it has been stepped since, the earlier reading is the safe one."""
    if offset_then is None or offset_now is None:
        return None
    return steady + min(offset_then, offset_now)


def verdict(reason: int, tries: int, has_first_sent: bool) -> Verdict:
    """Some refusals of a repeat say nothing of what the first try did."""
    if has_first_sent and reason in (types.REASON_FORGOTTEN, types.REASON_UPGRADE_NEEDED):
        return "forgotten"
    if tries > 1 and reason in (types.REASON_DEADLINE_PASSED, types.REASON_OVERLOADED):
        return "unknown"
    return "refused"
