"""Places a file's rows in order, none of them twice."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby, islice

from crossbook.blocking_client import Client
from crossbook.errors import (
    AlreadyExists,
    CrossbookError,
    Forgotten,
    OutcomeUnknown,
    Overloaded,
    PermissionDenied,
    Refused,
    Unauthenticated,
    Unavailable,
)
from crossbook.records import Order
from crossbook_app.files.orders.order_file import OrderRow
from crossbook_app.files.orders.order_names import Pairs
from crossbook_app.files.orders.sent_record import RecordError, SentRecord, SentRow

_ROWS_AT_A_TIME = 1000
# These say nothing of a row, and would meet the rows after it too.
_NOT_THE_ROWS = (Overloaded, Unauthenticated)


@dataclass(frozen=True)
class SentBefore:
    """A row that the exchange may no longer remember, and that was not placed again."""

    # False if the earlier run saw no answer.
    was_placed: bool


Outcome = Order | Refused | SentBefore


class Placing:
    def __init__(
        self, client: Client, pairs: Pairs, record: SentRecord, now: datetime | None, again: bool
    ) -> None:
        """`now` is the exchange's time. With `again`, earlier runs are not held against a row."""
        self._client, self._pairs, self._record, self._again = client, pairs, record, again
        self._began, self._began_here = now, time.monotonic()
        # How many rows, from the first on, have had their outcome.
        self.done = 0

    def place(self, rows: list[OrderRow], parallel: bool) -> Iterator[tuple[OrderRow, Outcome]]:
        """Raises RecordError rather than send a row that is not recorded."""
        # The exchange keeps the order of one account's commands only, so accounts take turns.
        for _, run in groupby(rows, lambda row: parallel or row.account):
            while batch := list(islice(run, _ROWS_AT_A_TIME)):
                for outcome in self._place_batch(batch):
                    self.done += 1
                    yield outcome

    def _place_batch(self, rows: list[OrderRow]) -> Iterator[tuple[OrderRow, Outcome]]:
        record = self._record
        earlier = [None if self._again else record.find(row) for row in rows]
        known = [
            self._without_sending(row, entry) for row, entry in zip(rows, earlier, strict=True)
        ]
        due = [at for at, outcome in enumerate(known) if outcome is None]

        record.note_sending((rows[at] for at in due), self._now())
        orders = [rows[at].order(_first_sent(earlier[at])) for at in due]
        results = dict(zip(due, self._client.submit(orders), strict=True))
        failure = None
        try:
            record.note_placed(rows[at] for at in due if isinstance(results[at], Order))
            record.note_not_placed(
                rows[at] for at in due if _was_never_placed(results[at], earlier[at])
            )
        except RecordError as error:
            # These rows were sent, so their outcomes are reported before the run stops.
            failure = error

        for at, (row, entry) in enumerate(zip(rows, earlier, strict=True)):
            result = known[at] or results[at]
            if isinstance(result, Forgotten):
                yield row, SentBefore(entry is not None and entry.placed)
            elif isinstance(result, Order | Refused | SentBefore) and not isinstance(
                result, _NOT_THE_ROWS
            ):
                yield row, result
            else:
                raise Unavailable(
                    f"stopped at line {row.line}: {result}. Run this again to go on: no order "
                    "is placed twice"
                )
        if failure is not None:
            raise failure

    def _without_sending(self, row: OrderRow, entry: SentRow | None) -> Outcome | None:
        if isinstance(book := self._pairs.find(row.pair), Refused):
            return book
        if entry is not None and entry.placed and not entry.has_same_terms:
            return AlreadyExists(
                f"order {row.order_id} was placed before with other terms; use a new id"
            )
        # An exchange on format 1 cannot tell whether it has forgotten an order.
        if entry is not None and entry.placed and entry.first_sent is None:
            return SentBefore(True)
        return None

    def _now(self) -> datetime | None:
        return self._began and self._began + timedelta(seconds=time.monotonic() - self._began_here)


def _first_sent(entry: SentRow | None) -> datetime | None:
    """An order that is known to be placed may have come from elsewhere, at any earlier time."""
    if entry is None:
        return None
    return datetime.fromtimestamp(0, UTC) if entry.placed else entry.first_sent


def _was_never_placed(result: Order | CrossbookError, earlier: SentRow | None) -> bool:
    if isinstance(result, Order | OutcomeUnknown):
        return False
    # Only the exchange's own look at a repeat says anything of an earlier run's try.
    return earlier is None or (
        isinstance(result, Refused) and not isinstance(result, (*_NOT_THE_ROWS, PermissionDenied))
    )
