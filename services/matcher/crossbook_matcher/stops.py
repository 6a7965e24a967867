"""Holds stop orders, which are on no book while they wait or are queued after firing."""

from typing import Final, final

from sortedcontainers import SortedDict, SortedList

from crossbook_bus.core import RowTable
from crossbook_common.records.matcher_rows import StopRow
from crossbook_common.records.orders import Terms
from crossbook_common.values import row_keys
from crossbook_common.values.price import Price
from crossbook_matcher.book import Ladder, Pair, RestingOrder, taker_for
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.tape import Legs, orient


@final
class Stop:
    def __init__(self, ref: int, terms: Terms, ladder: Ladder, rate: int) -> None:
        self.terms: Final = terms
        # The stop enters as this taker.
        self.order: Final[RestingOrder] = taker_for(ref, terms, ladder)
        # This is the account's rate limit, from the context of the request that placed the stop.
        self.rate: Final = rate
        # These order the pair's stops by age and by firing. `fired_serial` is 0 until it fires.
        self.serial = 0
        self.fired_serial = 0


@final
class _PairStops:
    def __init__(self) -> None:
        self.by_age: Final[SortedDict[int, Stop]] = SortedDict()
        self.fired: Final[SortedDict[int, Stop]] = SortedDict()
        # Each ladder's waiting stops are sorted with the nearest to firing first.
        self.waiting: Final[dict[Ladder, SortedList[tuple[int, int, int]]]] = {}


@final
class Stops:
    def __init__(self, books: BookStore) -> None:
        self.table: Final = RowTable()
        self.by_ref: Final[dict[int, Stop]] = {}
        self._books: Final = books
        self._pairs: Final[dict[Pair, _PairStops]] = {}

    def add(self, stop: Stop) -> None:
        pair = stop.order.ladder.pair
        self._books.register(pair)
        stop.serial = _next_key(self._pairs[pair].by_age) if pair in self._pairs else 1
        self._index(stop)
        self._save(stop)

    def remove(self, stop: Stop) -> None:
        ladder = stop.order.ladder
        stops = self._pairs[ladder.pair]
        del self.by_ref[stop.order.ref], stops.by_age[stop.serial]
        if stop.fired_serial:
            del stops.fired[stop.fired_serial]
        else:
            stops.waiting[ladder].remove(_sort_key(stop))
        if not stops.by_age:
            del self._pairs[ladder.pair]
        self.table.drop(f"{row_keys.STOP} {stop.order.ref}")

    def fire(self, pair: Pair, first: Legs, last: Legs) -> bool:
        """Queue the stops that a taker's first or last trade reaches. Return whether any fired."""
        stops = self._pairs.get(pair)
        if stops is None:
            return False
        serials: list[int] = []
        for ladder, waiting in stops.waiting.items():
            while waiting:
                price = stops.by_age[waiting[0][2]].terms.stop_price
                if not (reaches(first, ladder, price) or reaches(last, ladder, price)):
                    break
                serials.append(waiting.pop(0)[2])
        next_serial = _next_key(stops.fired)
        for serial in sorted(serials):
            stop = stops.fired[next_serial] = stops.by_age[serial]
            stop.fired_serial, next_serial = next_serial, next_serial + 1
            self._save(stop)
        return bool(serials)

    def first_fired(self, pair: Pair) -> Stop | None:
        stops = self._pairs.get(pair)
        return stops.fired.peekitem(0)[1] if stops is not None and stops.fired else None

    def next_after(self, pair: Pair, serial: int) -> Stop | None:
        stops = self._pairs.get(pair)
        found = None if stops is None else next(stops.by_age.irange(serial + 1), None)
        return None if stops is None or found is None else stops.by_age[found]

    def pairs_with_fired(self) -> list[Pair]:
        named = {(pair.first, pair.second): pair for pair, one in self._pairs.items() if one.fired}
        return [named[names] for names in sorted(named)]

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            stored = StopRow.loads(row)
            terms = stored.terms
            ladder = self._books.ladder(terms.base, terms.quote, terms.buy)
            stop = Stop(int(key[2:]), terms, ladder, stored.rate)
            stop.serial, stop.fired_serial = stored.serial, stored.fired_serial
            self._index(stop)

    def _index(self, stop: Stop) -> None:
        ladder = stop.order.ladder
        if ladder.pair not in self._pairs:
            self._pairs[ladder.pair] = _PairStops()
        stops = self._pairs[ladder.pair]
        self.by_ref[stop.order.ref] = stops.by_age[stop.serial] = stop
        if stop.fired_serial:
            stops.fired[stop.fired_serial] = stop
        elif ladder in stops.waiting:
            stops.waiting[ladder].add(_sort_key(stop))
        else:
            stops.waiting[ladder] = SortedList([_sort_key(stop)])

    def _save(self, stop: Stop) -> None:
        row = StopRow(stop.terms, stop.rate, stop.serial, stop.fired_serial).json()
        self.table.put(f"{row_keys.STOP} {stop.order.ref}", row)


def reaches(trade: Legs, ladder: Ladder, stop_price: Price) -> bool:
    """Return whether a trade, given as (first, second), is at or through the stop price."""
    base, quote = orient(ladder.base_is_first, trade)
    above = quote * stop_price.denominator - base * stop_price.numerator
    return base > 0 and (above >= 0 if ladder.buy else above <= 0)


def _sort_key(stop: Stop) -> tuple[int, int, int]:
    price, sign = stop.terms.stop_price, 1 if stop.terms.buy else -1
    return sign * price.rank, sign * price.fine_rank, stop.serial


def _next_key(numbered: "SortedDict[int, Stop]") -> int:
    return numbered.peekitem(-1)[0] + 1 if numbered else 1
