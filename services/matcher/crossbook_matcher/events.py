"""The order events that a matcher publishes downstream. docs/events.md has their format."""

from typing import final

from mypy_extensions import mypyc_attr

from crossbook_bus.message import Message
from crossbook_matcher.book import RestingOrder


@final
@mypyc_attr(acyclic=True)
class OrderEvent(Message):
    """An event copies only what is left of its order, since the other fields do not change."""

    def __init__(self, kind: str, order: RestingOrder) -> None:
        self.kind = kind
        self.order = order
        self.remaining = order.left()
        # Only OrderReduced has these two.
        self.sent = 0
        self.received = 0
        # Only OrderClosed has a status.
        self.status = ""

    def json(self) -> str:
        order = self.order
        if self.sent:
            end = f',"{self.sent}","{self.received}"'
        else:
            end = f',"{self.status}"' if self.status else ""
        return (
            f'["{self.kind}","{order.account}","{order.order_id}",{order.ladder.json_fields},'
            f'"{order.price.text}",{order.original_sequence()},"{self.remaining}"{end}]'
        )
