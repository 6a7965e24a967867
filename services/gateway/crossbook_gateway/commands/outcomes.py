"""Counts accepted and refused commands for the metrics."""

from typing import Final

from crossbook_common.records.messages import Rejection, Reply
from crossbook_common.values.errors import Reason
from crossbook_gateway import metrics
from crossbook_gateway.commands.order_input import KINDS

# Each kind of command has two consecutive counters: accepted, and then refused.
_OUTCOMES: Final = [
    metrics.COMMANDS.labels(kind, outcome) for kind in KINDS for outcome in ("accepted", "refused")
]


def count_outcomes(kinds: list[int], replies: list[Reply | None]) -> int:
    """Count each reply by kind and outcome, and return how many were refused."""
    counts = [0] * len(_OUTCOMES)
    for index, reply in enumerate(replies):
        counts[2 * kinds[index] + (1 if isinstance(reply, Rejection) else 0)] += 1
    for outcome, number in enumerate(counts):
        if number:
            _OUTCOMES[outcome].inc(number)
    return sum(counts[1::2])


def count_refusals(replies: list[Reply | None]) -> None:
    counts: dict[int, int] = {}
    for reply in replies:
        if isinstance(reply, Rejection):
            counts[reply.reason] = counts.get(reply.reason, 0) + 1
    for reason, number in counts.items():
        metrics.REFUSALS.labels(Reason(reason).name).inc(number)
