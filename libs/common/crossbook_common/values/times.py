"""Units of time."""

from typing import Final

# These three are in seconds.
MINUTE: Final = 60
HOUR: Final = 60 * MINUTE
DAY: Final = 24 * HOUR
# A second has this many nanoseconds.
NANOSECONDS: Final = 10**9
