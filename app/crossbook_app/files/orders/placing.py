"""Places a file's rows in order, none of them twice."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby, islice

from crossbook import Order, errors
from crossbook.blocking_client import Client
from crossbook_app.files.orders.order_file import OrderRow
from crossbook_app.files.orders.order_names import PairResolver
from crossbook_app.files.orders.sent_record import RecordError, SentRecord, SentRow

_BATCH_ROWS = 1000
# These errors are not about one row, and would hit the following rows too.
_STOPPING_ERRORS = (errors.Overloaded, errors.Unauthenticated)


@dataclass(frozen=True)
class SentBefore:
    """A row that the exchange may no longer remember, and that was not placed again."""

    # This is false if the earlier run saw no answer.
    was_placed: bool


Outcome = Order | errors.Refused | SentBefore


class OrderSubmitter:
    def __init__(
        self,
        client: Client,
        pairs: PairResolver,
        record: SentRecord,
        now: datetime | None,
        again: bool,
    ) -> None:
        """`now` is the exchange's time. With `again`, the record of earlier runs is ignored."""
        self._client, self._pairs, self._record, self._again = client, pairs, record, again
        self._start_time, self._start_monotonic = now, time.monotonic()
        # This counts the rows, from the first on, whose outcome has been yielded.
        self.done = 0

    def place(self, rows: list[OrderRow], parallel: bool) -> Iterator[tuple[OrderRow, Outcome]]:
        """Yield each row's outcome. Raise RecordError rather than send an unrecorded row."""
        # The exchange keeps commands in order only within an account, so a new one ends the batch.
        for _, run in groupby(rows, lambda row: parallel or row.account):
            while batch := list(islice(run, _BATCH_ROWS)):
                for outcome in self._place_batch(batch):
                    self.done += 1
                    yield outcome

    def _place_batch(self, rows: list[OrderRow]) -> Iterator[tuple[OrderRow, Outcome]]:
        record = self._record
        earlier = [None if self._again else record.find(row) for row in rows]
        known = list(map(self._without_sending, rows, earlier))
        unsent = [index for index, outcome in enumerate(known) if outcome is None]

        record.mark_sending((rows[index] for index in unsent), self._now())
        orders = [rows[index].to_command(_first_sent(earlier[index])) for index in unsent]
        results = dict(zip(unsent, self._client.submit(orders), strict=True))
        failure = None
        try:
            record.mark_placed(rows[index] for index in unsent if isinstance(results[index], Order))
            record.mark_not_placed(
                rows[index] for index in unsent if _was_never_placed(results[index], earlier[index])
            )
        except RecordError as error:
            # These rows were sent, so their outcomes are reported before the run stops.
            failure = error

        for index, (row, entry) in enumerate(zip(rows, earlier, strict=True)):
            result = known[index] or results[index]
            if isinstance(result, errors.Forgotten):
                yield row, SentBefore(entry is not None and entry.placed)
            elif isinstance(result, Outcome) and not isinstance(result, _STOPPING_ERRORS):
                yield row, result
            else:
                advice = "Run this again to go on: no order is placed twice"
                raise errors.Unavailable(f"stopped at line {row.line}: {result}. {advice}")
        if failure is not None:
            raise failure

    def _without_sending(self, row: OrderRow, entry: SentRow | None) -> Outcome | None:
        """Return the row's outcome if it is known without sending the row."""
        if isinstance(book := self._pairs.find(row.pair), errors.Refused):
            return book
        if entry is not None and entry.placed and not entry.has_same_terms:
            message = f"order {row.order_id} was placed before with other terms; use a new id"
            return errors.AlreadyExists(message)
        # Without `Format.has_request_context`, the exchange cannot detect a forgotten order.
        if entry is not None and entry.placed and entry.first_sent is None:
            return SentBefore(True)
        return None

    def _now(self) -> datetime | None:
        elapsed = timedelta(seconds=time.monotonic() - self._start_monotonic)
        return self._start_time and self._start_time + elapsed


def _first_sent(entry: SentRow | None) -> datetime | None:
    """Return the `first_sent` for a repeat.

    An order that is known to be placed may have come from another machine at any earlier time, so
    it gets the earliest time of all.
    """
    if entry is None:
        return None
    return datetime.fromtimestamp(0, UTC) if entry.placed else entry.first_sent


def _was_never_placed(result: Order | errors.CrossbookError, earlier: SentRow | None) -> bool:
    if isinstance(result, Order | errors.OutcomeUnknown):
        return False
    # Only a refusal that follows the exchange's check for repeats rules out an earlier attempt.
    precedes_check = isinstance(result, (*_STOPPING_ERRORS, errors.PermissionDenied))
    return earlier is None or (isinstance(result, errors.Refused) and not precedes_check)
