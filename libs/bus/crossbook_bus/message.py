"""What travels between shards. The bus needs only its row: a name, and then its fields."""

from dataclasses import fields
from typing import Any

import orjson
from mypy_extensions import mypyc_attr

Row = list[Any]


@mypyc_attr(acyclic=True)
class Message:
    def json(self) -> str:
        """Of its row."""
        record: Any = self
        row = [type(self).__name__, *[getattr(self, field.name) for field in fields(record)]]
        return orjson.dumps(row).decode()

    def row(self) -> Row:
        row: Row = orjson.loads(self.json())
        return row

    def is_shareable(self) -> bool:
        """If so, a reader in the sender's process may take this very object. It must be just what
        its row parses to, and the sender must never change it."""
        return False
