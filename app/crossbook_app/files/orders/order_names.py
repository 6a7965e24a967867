"""Gives a file's rows the exchange's names: for their pairs, their units and their ids."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from hashlib import sha256

from crossbook.errors import InvalidInput, Refused, UnknownAsset
from crossbook.transport.asset_directory import Book, Names, Pair
from crossbook_app.files.orders.order_file import KINDS, OrderRow
from crossbook_app.files.sheets.table import Findings
from crossbook_app.files.sheets.units import unit_problem
from crossbook_common.values.errors import quoted

_SEPARATORS = "/-_:\\|. \u2013\u2014"
_LONGEST_PAIR = 260


class Pairs:
    def __init__(self, names: Names, may_trade: Callable[[Book], bool]) -> None:
        """`may_trade` is asked only about the readings of a name that has several."""
        self.names, self._may_trade = names, cache(may_trade)
        self._found: dict[Pair, Book | Refused] = {}

    def find(self, pair: Pair) -> Book | Refused:
        if pair not in self._found:
            try:
                self._found[pair] = self._book(pair)
            except Refused as error:
                self._found[pair] = error.with_traceback(None)
        return self._found[pair]

    def _book(self, pair: Pair) -> Book:
        if not isinstance(pair, str) or "/" in pair:
            try:
                return self.names.book(pair)
            except UnknownAsset:
                if not isinstance(pair, str) or not self._fitting(pair):
                    raise
        books = self._fitting(pair)
        if len(books) > 1:
            tradable = [*filter(self._may_trade, books)]
            if len(tradable) != 1:
                readings = " or ".join(book.name for book in books)
                raise InvalidInput(f"pair {quoted(pair)} is ambiguous; write {readings}")
            books = tradable
        if not books:
            raise UnknownAsset(f"pair {quoted(pair)} is not two known assets, as in BTC/USDT")
        return books[0]

    def _fitting(self, pair: str) -> list[Book]:
        halves = [(pair[:at], pair[at:]) for at in range(1, min(len(pair), _LONGEST_PAIR))]
        halves += [
            (base.rstrip(), rest[1:].lstrip()) for base, rest in halves if rest[0] in _SEPARATORS
        ]
        books = [
            Book(base, quote)
            for first, second in halves
            for base in self.names.matches(first)
            for quote in self.names.matches(second)
            if base != quote
        ]
        return list(dict.fromkeys(books))


def named(
    rows: Iterable[OrderRow],
    pairs: Pairs,
    own_account: str,
    batch: str,
    atoms: bool,
    findings: Findings,
) -> Iterator[OrderRow]:
    """Each with its account, an id, and its pair as denoms if the exchange has those.

    A row with no id is named after what it means, and how many like it came before. So the id
    survives saving the file another way, and mending, adding or moving other rows. This is a stored
    format: with other ids, a file that was sent before would be placed again.
    """
    seen, denoms = Counter[bytes](), dict[Book, Pair]()
    for row in rows:
        book, account, pair = pairs.find(row.pair), row.account or own_account, row.pair
        if isinstance(book, Book):
            pair = denoms.setdefault(book, (book.base.denom, book.quote.denom))
            for unit in row.units:
                if problem := unit_problem(unit, book, pairs.names, atoms):
                    findings.problems.append((row.line, problem))
        row = row._replace(account=account, pair=pair, units=())
        if not row.order_id:
            what = meaning(row)
            alike = sha256(f"{account} {what}".encode(errors="replace")).digest()[:16]
            seen[alike] += 1
            whole = f"{what} {seen[alike]} {batch}"
            row = row._replace(
                order_id=f"csv-{sha256(whole.encode(errors='replace')).hexdigest()[:24]}"
            )
        yield row


def check_ids_differ(rows: Iterable[OrderRow], findings: Findings) -> None:
    first_lines: dict[tuple[str, str], int] = {}
    for row in rows:
        if row.order_id:
            first = first_lines.setdefault((row.account, row.order_id), row.line)
            if first != row.line:
                findings.problems.append(
                    (row.line, f"order_id {row.order_id} is on line {first} too")
                )


def meaning(row: OrderRow) -> str:
    """A stored format, in ids and in the sent record: a plain order's must never change."""
    return " ".join(
        [
            row.pair if isinstance(row.pair, str) else " ".join(row.pair),
            row.side,
            row.quantity or "-",
            row.price or "-",
            "market" if row.market else "limit",
            row.time_in_force or ("ioc" if row.market else "gtc"),
            row.self_trade,
            str(row.good_til_height or 0),
            "-" if row.good_til_time is None else f"{row.good_til_time.timestamp():.6f}",
            *(f"{column}={figure}" for column in KINDS if (figure := getattr(row, column))),
        ]
    )
