"""The released formats of stored data, and what differs between them. No other module knows.

A replay must give what the first run gave, and old and new processes run side by side during an
upgrade. So a process keeps to the format that its exchange is on, in what it writes and in the
rules that it follows, until a record in the log switches it over.
"""

from dataclasses import dataclass, replace
from typing import Final, final

from crossbook_bus.errors import Fault


@final
@dataclass(frozen=True)
class Format:
    """Each flag is false in the formats from before it was introduced."""

    version: int

    # Shards publish their changed rows on a feed. Without one, gateways ask for checkpoints.
    has_feed: bool = False
    has_history: bool = False
    has_voids: bool = False
    # Every checkpoint has a checksum. Otherwise one that has none is taken on trust.
    has_checksums: bool = False
    # A record with no messages may tell the time, and a shard's owner may set its time back.
    has_clock_records: bool = False

    # A gateway wraps each request in a Timed, which allows deadlines and `first_sent`.
    has_request_context: bool = False
    # There are halts, market states, price bands and changes of grid, which matchers enforce.
    has_market_controls: bool = False
    # There are operators' keys, and keys have labels, ends and scopes.
    has_key_details: bool = False
    has_account_transfers: bool = False
    # The registry sends a catalog row to other shards only if it has changed.
    skips_unchanged_rows: bool = False

    # Cancels and clawbacks pass an account's waiting commands, and pending requests are bounded.
    has_priority_commands: bool = False
    # An answer says whether its request was a repeat.
    reports_repeats: bool = False
    # A clawback's references are kept apart from the account's own.
    separates_clawbacks: bool = False
    # Orders have times, fills have their order's number, and closed orders can be listed.
    has_order_details: bool = False
    # The fraction of an atom that a fee leaves is carried to the account's next fill.
    carries_fee_fractions: bool = False
    # A full table of recent rows evicts from the account that has the most, not the oldest row.
    evicts_by_account: bool = False
    # The account updates that one message causes share a row.
    groups_account_updates: bool = False

    # A match ends early once its outcome is known, and an order is told why it fell short.
    bounds_matching_work: bool = False
    meters_extensions: bool = False
    # A level's row says how much of its quantity cannot trade.
    stores_dust: bool = False
    # A matcher keeps nothing of a pair on which no order has rested.
    forgets_unused_pairs: bool = False

    # A dead man's switch counts a length of time, which a step of the clock does not change.
    survives_clock_steps: bool = False


# A released format never changes. A new one replaces some flags of the one before it.
FORMAT_1: Final = Format(1)
FORMAT_2: Final = replace(
    FORMAT_1,
    version=2,
    has_feed=True,
    has_history=True,
    has_voids=True,
    has_checksums=True,
    has_clock_records=True,
    has_request_context=True,
    has_market_controls=True,
    has_key_details=True,
    has_account_transfers=True,
    skips_unchanged_rows=True,
    has_priority_commands=True,
    reports_repeats=True,
    separates_clawbacks=True,
    has_order_details=True,
    carries_fee_fractions=True,
    evicts_by_account=True,
    groups_account_updates=True,
    bounds_matching_work=True,
    meters_extensions=True,
    stores_dust=True,
    forgets_unused_pairs=True,
    survives_clock_steps=True,
)
FORMATS: Final = (FORMAT_1, FORMAT_2)
# Every release can read the oldest format, and a new exchange starts in the newest.
OLDEST: Final = FORMATS[0]
NEWEST: Final = FORMATS[-1]
_BY_VERSION: Final[dict[object, Format]] = {one.version: one for one in FORMATS}


def format_of(what: str, version: object) -> Format:
    """Return the format of this version, or raise a Fault that names `what` has it."""
    found = _BY_VERSION.get(version) if isinstance(version, int) else None
    if found is None:
        raise Fault(
            f"{what} has format version {version}, and this release reads up to version "
            f"{NEWEST.version}; run the release that wrote it, or a newer one"
        )
    return found


def steps(current: Format, target: Format) -> list[Format]:
    """Return the formats that lead from `current` to `target`, or none if that is not newer."""
    return [one for one in FORMATS if current.version < one.version <= target.version]
