"""The base class of messages between shards. A message's row is a tag followed by its fields."""

from typing import Any

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.errors import Fault

Row = list[Any]


@mypyc_attr(acyclic=True)
class Message:
    def json(self) -> str:
        """Return the message's row as JSON text."""
        raise NotImplementedError

    def row(self) -> Row:
        row: Row = orjson.loads(self.json())
        return row

    def is_shareable(self) -> bool:
        """Return whether a receiver in the same process may use this object without decoding it.

        If so, the object must equal what its row parses to, and the sender must never change it.
        """
        return False


def unknown_tag(tag: object) -> Fault:
    return Fault(f"the log holds a message {tag!r} that this release does not know; upgrade")
