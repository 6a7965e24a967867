"""Resolves the pairs, units and accounts of a file's rows, and gives each row an id."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from hashlib import sha256

from crossbook.errors import InvalidInput, Refused, UnknownAsset
from crossbook.transport.asset_directory import AssetIndex, Pair, ResolvedPair
from crossbook_app import order_fields
from crossbook_app.files.orders.order_file import OrderRow
from crossbook_app.files.sheets.table import Diagnostics
from crossbook_app.files.sheets.units import unit_problem
from crossbook_common.values.errors import quoted

_SEPARATORS = "/-_:\\|. \u2013\u2014"
_LONGEST_PAIR = 260


class PairResolver:
    """Finds the pair that a name such as BTC-USDT or btcusdt stands for, and caches the result."""

    def __init__(self, names: AssetIndex, may_trade: Callable[[ResolvedPair], bool]) -> None:
        """`may_trade` is called only to choose between the pairs that an ambiguous name fits."""
        self.names, self._may_trade = names, cache(may_trade)
        self._cache: dict[Pair, ResolvedPair | Refused] = {}

    def find(self, pair: Pair) -> ResolvedPair | Refused:
        if pair not in self._cache:
            try:
                self._cache[pair] = self._book(pair)
            except Refused as error:
                self._cache[pair] = error.with_traceback(None)
        return self._cache[pair]

    def _book(self, pair: Pair) -> ResolvedPair:
        if not isinstance(pair, str) or "/" in pair:
            try:
                return self.names.resolve_pair(pair)
            except UnknownAsset:
                if not isinstance(pair, str) or not self._candidates(pair):
                    raise
        books = self._candidates(pair)
        if len(books) > 1:
            tradable = [*filter(self._may_trade, books)]
            if len(tradable) != 1:
                choices = " or ".join(book.name for book in books)
                raise InvalidInput(f"pair {quoted(pair)} is ambiguous; write {choices}")
            books = tradable
        if not books:
            raise UnknownAsset(f"pair {quoted(pair)} is not two known assets, as in BTC/USDT")
        return books[0]

    def _candidates(self, pair: str) -> list[ResolvedPair]:
        """Return every pair of known assets that the name can be split into."""
        halves = [(pair[:at], pair[at:]) for at in range(1, min(len(pair), _LONGEST_PAIR))]
        halves += [
            (base.rstrip(), rest[1:].lstrip()) for base, rest in halves if rest[0] in _SEPARATORS
        ]
        books = [
            ResolvedPair(base, quote)
            for first, second in halves
            for base in self.names.matches(first)
            for quote in self.names.matches(second)
            if base != quote
        ]
        return list(dict.fromkeys(books))


def resolve_rows(
    rows: Iterable[OrderRow],
    pairs: PairResolver,
    own_account: str,
    batch: str,
    atoms: bool,
    diagnostics: Diagnostics,
) -> Iterator[OrderRow]:
    """Yield each row with an account, an id, and its pair as denoms if the exchange has them.

    A row with no id gets a hash of its terms and of the number of identical rows before it. So the
    id survives saving the file in another format, and fixing, adding or moving other rows. This is
    a stored format: with other ids, a file that was sent before would be placed again.
    """
    seen, denoms = Counter[bytes](), dict[ResolvedPair, Pair]()
    for row in rows:
        book, account, pair = pairs.find(row.pair), row.account or own_account, row.pair
        if isinstance(book, ResolvedPair):
            pair = denoms.setdefault(book, (book.base.denom, book.quote.denom))
            for unit in row.units:
                if problem := unit_problem(unit, book, pairs.names, atoms):
                    diagnostics.add_problem(row.line, problem)
        row = row._replace(account=account, pair=pair, units=())
        if not row.order_id:
            terms = canonical_terms(row)
            terms_hash = sha256(f"{account} {terms}".encode(errors="replace")).digest()[:16]
            seen[terms_hash] += 1
            id_source = f"{terms} {seen[terms_hash]} {batch}".encode(errors="replace")
            row = row._replace(order_id=f"csv-{sha256(id_source).hexdigest()[:24]}")
        yield row


def check_ids_differ(rows: Iterable[OrderRow], diagnostics: Diagnostics) -> None:
    first_lines: dict[tuple[str, str], int] = {}
    for row in rows:
        if row.order_id:
            first = first_lines.setdefault((row.account, row.order_id), row.line)
            if first != row.line:
                diagnostics.add_problem(row.line, f"order_id {row.order_id} is on line {first} too")


def canonical_terms(row: OrderRow) -> str:
    """Return the row's terms as text, which is hashed into ids and into the sent record.

    This is a stored format, so the text of an existing kind of order must never change.
    """
    words = [
        row.pair if isinstance(row.pair, str) else " ".join(row.pair),
        row.side,
        row.quantity or "-",
        row.price or "-",
        "market" if row.market else "limit",
        row.time_in_force or ("ioc" if row.market else "gtc"),
        row.self_trade,
        str(row.good_til_height or 0),
        "-" if row.good_til_time is None else f"{row.good_til_time.timestamp():.6f}",
        *(f"{name}={value}" for name in order_fields.OPTIONAL if (value := getattr(row, name))),
    ]
    return " ".join(words)
