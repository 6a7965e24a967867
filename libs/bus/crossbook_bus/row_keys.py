"""What the bus knows of a checkpoint, which maps text keys to rows. A key starts with its table's
letter. Tables with a capital letter can be read in key order; Redis pays for that with an index,
so the others go without."""

from typing import Final

# The runner's own row.
HEAD: Final = "#"
# Sorts after every character that a key can hold.
LAST: Final = "~"


def is_ordered(key: str) -> bool:
    return 65 <= ord(key[0]) <= 90
