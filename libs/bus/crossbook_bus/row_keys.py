"""The conventions for the keys of a checkpoint, which maps text keys to rows.

A key starts with its table's letter. Only a table with a capital letter can be scanned in key
order, because Redis needs an index for that.
"""

from typing import Final

# The shard's metadata row has this key.
METADATA: Final = "#"
# This sorts after every character that a key can hold.
LAST: Final = "~"


def is_ordered(key: str) -> bool:
    return 65 <= ord(key[0]) <= 90
