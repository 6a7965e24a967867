"""The keys of the rows in a shard's checkpoint, which maps text keys to JSON rows.

A key is a table's letter and then names, with spaces between. Tables with a capital letter can be
read in key order.
"""

from typing import Final

from crossbook_common.values.names import pair_name
from crossbook_common.values.price import Price

# Any shard may have these tables.
COUNTERS: Final = "n"
EMITTER: Final = "N"

# The registry has these. Settlement copies the first four, and matchers PARAMS and EXTENSION.
PARAMS: Final = "p"
ASSET: Final = "A"
MARKET: Final = "M"
FEES: Final = "f"
EXTENSION: Final = "x"
MARKET_STATUS: Final = "a"
SYMBOL: Final = "y"
API_KEY: Final = "k"
ACCOUNT_KEY: Final = "K"
SUPPLY: Final = "s"

# Settlement has these.
BALANCE: Final = "B"
OPEN_ORDER: Final = "O"
PENDING_ORDER: Final = "e"
CLOSED_ORDER: Final = "c"
CLOSED_INDEX: Final = "D"
FORGOTTEN: Final = "h"
FEE_CARRY: Final = "i"
PENDING_REQUEST: Final = "g"
WAITING: Final = "w"
WAITING_CLAWBACK: Final = "u"
MASS_CANCEL: Final = "m"
REFERENCE: Final = "r"
FILL: Final = "F"
ACCOUNT_CURSOR: Final = "j"
ACCOUNT_UPDATES: Final = "J"

# Matchers have these.
PAIR: Final = "q"
BOOK: Final = "I"
LEVEL: Final = "L"
RESTING: Final = "R"
TRADE: Final = "T"
CANDLE: Final = "C"
DEBT: Final = "b"
CONTROLS: Final = "v"
STOP: Final = "o"
BACKLOG: Final = "W"
HELD: Final = "l"

# The expiry worker has these.
DEADLINE: Final = "d"
SWITCH: Final = "z"
CLOCK: Final = "t"

_RANK_LIMIT: Final = 10**13 - 1
_FINE_RANK_LIMIT: Final = 10**9 - 1


def sortable_number(number: int) -> str:
    """Encode a number as text that sorts like it: its length as a letter, then its digits."""
    digits = str(number)
    return chr(64 + len(digits)) + digits


def trailing_number(key: str) -> int:
    """Return the number that ends a key, as `sortable_number` encoded it."""
    return int(key[key.rindex(" ") + 2 :])


def asset(denom: str) -> str:
    return f"{ASSET} {denom}"


def market(base: str, quote: str) -> str:
    return f"{MARKET} {base} {quote}"


def fees(one: str, other: str) -> str:
    return f"{FEES} {pair_name(one, other)}"


def market_status(one: str, other: str) -> str:
    return f"{MARKET_STATUS} {pair_name(one, other)}"


def supply(denom: str) -> str:
    return f"{SUPPLY} {denom}"


def clawback(account: str, denom: str, reference: str) -> str:
    """Return the key of a clawback's reference, which includes the denom.

    Otherwise an asset's admin could read or use up the account's other references.
    """
    return of_account(REFERENCE, account, f"{denom} {reference}")


def extension(denom: str) -> str:
    return f"{EXTENSION} {denom}"


def evicted(table: str, owner: str) -> str:
    """Return the key that marks an account or a pair as having had a row evicted from `table`."""
    return f"{EMITTER} lost {table} {owner}"


def api_key(key_id: str) -> str:
    return f"{API_KEY} {key_id}"


def of_account(table: str, account: str, name: str = "") -> str:
    """Return an account's key in `table`, or with no `name` the prefix of all of its keys there."""
    return f"{table} {account} {name}"


def of_pair(table: str, one: str, other: str, name: str = "") -> str:
    return f"{table} {pair_name(one, other)} {name}"


def of_side(table: str, base: str, quote: str, buy: bool, name: str = "") -> str:
    return f"{table} {base} {quote} {'b' if buy else 's'} {name}"


def best_first(buy: bool, price: Price) -> str:
    """Return text that sorts bids from the highest price down, and asks from the lowest up."""
    if not price.ask_key:
        price.bid_key = _rank_key(_RANK_LIMIT - price.rank, _FINE_RANK_LIMIT - price.fine_rank)
        price.ask_key = _rank_key(price.rank, price.fine_rank)
    return price.bid_key if buy else price.ask_key


def _rank_key(rank: int, fine_rank: int) -> str:
    return str(rank).zfill(13) + str(fine_rank).zfill(9)
