"""What a matcher tells downstream readers. docs/events.md gives the format."""

from typing import final

from mypy_extensions import mypyc_attr

from crossbook_bus.message import Message
from crossbook_matcher.book import Resting


@final
@mypyc_attr(acyclic=True)
class Event(Message):
    """Of the order's fields that are shown, only what is left can change before this is sent."""

    def __init__(self, kind: str, order: Resting) -> None:
        self.kind = kind
        self.order = order
        self.remaining = order.left()
        # OrderReduced only.
        self.sent = 0
        self.received = 0
        # OrderClosed only.
        self.status = ""

    def json(self) -> str:
        order = self.order
        if self.sent:
            end = f',"{self.sent}","{self.received}"'
        else:
            end = f',"{self.status}"' if self.status else ""
        return (
            f'["{self.kind}","{order.account}","{order.order_id}",{order.ladder.json_fields},'
            f'"{order.price.text}",{order.known_sequence()},"{self.remaining}"{end}]'
        )
