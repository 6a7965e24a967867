"""These rules say when a command may be sent again, and what the response then means.

The client of every language follows them, and is tested against clients/vectors.json.
"""

from collections.abc import Iterable, Sequence
from typing import Literal

from crossbook_common.v1 import types_pb2 as types

RefusalKind = Literal["refused", "unknown", "forgotten"]


def batch_length(commands: Iterable[tuple[str, str]]) -> int:
    """Return how many of the leading commands, each a (kind, order id), may share a batch.

    The batch must be safe to repeat. A repeated modify would undo a later one, and a repeated
    modify or cancel would act on an order that was placed after it.
    """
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


def resend_from(reasons: Sequence[int | None]) -> int:
    """Return the index from which a batch is sent again after an overload, or else its length.

    `reasons` has each command's refusal reason, or None if it succeeded. Only the refusals at the
    end can be sent again, since otherwise a later command would have overtaken them. Those after
    the first overload are included, since they may have failed only for lack of that command.
    """
    resend = at = len(reasons)
    while at and reasons[at - 1] is not None:
        at -= 1
        if reasons[at] == types.REASON_OVERLOADED:
            resend = at
    return resend


def first_sent(monotonic: int, offset_then: int | None, offset_now: int | None) -> int | None:
    """Return the exchange's time at a first try, given the monotonic clock's time then.

    Each offset is how far the exchange's clock is ahead of the monotonic one. If that clock has
    been stepped since the first try, the earlier result is the safe one.
    """
    if offset_then is None or offset_now is None:
        return None
    return monotonic + min(offset_then, offset_now)


def classify_refusal(reason: int, tries: int, has_first_sent: bool) -> RefusalKind:
    """Classify a refusal. Some refusals of a repeat say nothing of what the first try did."""
    if has_first_sent and reason in (types.REASON_FORGOTTEN, types.REASON_UPGRADE_NEEDED):
        return "forgotten"
    if tries > 1 and reason in (types.REASON_DEADLINE_PASSED, types.REASON_OVERLOADED):
        return "unknown"
    return "refused"
