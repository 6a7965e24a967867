"""This check turns a run's history entries into rows, and compares those with the shards'."""

from collections import Counter

import orjson

from crossbook_bus.errors import Fault
from crossbook_common.history.emitter import emitting_shards
from crossbook_common.history.sql_records import OUTSIDE, ActionRecord, CandleRecord
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.records.messages import Rejection
from crossbook_common.records.settlement_rows import (
    ClosedOrderRow,
    FillRow,
    OpenOrderRow,
    serial_of,
)
from crossbook_common.values import row_keys
from crossbook_history.entry_rows import EntryRows
from crossbook_history.tables import ShardPosition


class HistoryCheck:
    def __init__(self, cluster, answers, epoch):
        shards = emitting_shards(cluster.topology)
        self._answers = answers
        self.entry_rows = EntryRows(
            epoch, {str(one): ShardPosition(str(one), *[0] * 6) for one in shards}
        )
        self.rows, self._faults = {}, []
        for shard in shards:
            self.rows |= cluster.cache.load(shard)[1]
            try:
                for record in cluster.broker.records[cluster.topology.history(shard)]:
                    self.entry_rows.take(shard, record)
            except Fault as fault:
                self._faults.append(f"history: {fault}")
        self.lines = self.entry_rows.movements

    def findings(self):
        yield from self._faults
        for check in (self._money, self._rows, self._trades, self._actions):
            yield from (f"history: {finding}" for finding in check())

    def _table(self, letter):
        return [(key.split(" ")[1:], row) for key, row in self.rows.items() if key[0] == letter]

    def _money(self):
        totals, events = Counter(), Counter()
        for line in self.lines:
            events[line.event, line.denom] += int(line.change)
            if line.account != OUTSIDE:
                totals[line.account, line.denom] += int(line.change)
                if str(totals[line.account, line.denom]) != line.balance:
                    yield f"{line} does not follow the line before"
        yield from (f"{event} adds up to {excess}" for event, excess in events.items() if excess)
        held = {tuple(key): int(orjson.loads(row)[0]) for key, row in self._table(row_keys.BALANCE)}
        if +totals != +Counter(held):
            yield f"the changes add up to {totals}, and the balances are {held}"

    def _rows(self):
        orders = {row.number: row for row in self.entry_rows.orders()}
        kept = [
            (OpenOrderRow.loads(row).order, None) for _, row in self._table(row_keys.OPEN_ORDER)
        ]
        if len(kept) != sum(one.closed_serial is None for one in orders.values()):
            yield "an order that has closed is open"
        kept += [
            (ClosedOrderRow.loads(row).order, serial_of(row))
            for _, row in self._table(row_keys.CLOSED_ORDER)
        ]
        for order, serial in kept:
            booked = orders.get(order.ref)
            if not booked or (booked.order().json(), booked.closed_serial) != (
                order.json(),
                serial,
            ):
                yield f"{order.json()} is {booked}"
        fills = {(row[0], row[1]): row.row() for row in self.entry_rows.fills}
        if len(fills) != len(self.entry_rows.fills):
            yield "a fill is there twice"
        for (account, _), row in self._table(row_keys.FILL):
            if fills.get((account, serial_of(row))) != FillRow.loads(row).fill:
                yield f"{account}'s fill {row} is not there"

    def _trades(self):
        trades = {tuple(row[:3]): row.row() for row in self.entry_rows.trades}
        if len(trades) != len(self.entry_rows.trades):
            yield "a trade is there twice"
        for (first, second, number), row in self._table(row_keys.TRADE):
            if trades.get((first, second, int(number[1:]))) != TradeRow.loads(row):
                yield f"the trade {row} is not there"
        candles = {row[:4]: CandleRecord(*row) for row in self.entry_rows.totals.merged_candles([])}
        for (first, second, width, start), row in self._table(row_keys.CANDLE):
            booked = candles.get((first, second, int(width), int(start[1:])))
            if not booked or booked.candle().json() != row:
                yield f"the candle {row} is {booked}"

    def _actions(self):
        """Check that no action is logged twice or was refused. A signer names its call."""
        for key_id, times in Counter(
            ActionRecord(*row).key_id for row in self.entry_rows.actions
        ).items():
            gateway, _, call = key_id.rpartition("-")
            if times > 1 or isinstance(self._answers.get((gateway, int(call))), Rejection):
                yield f"{key_id} is in the audit log {times} times, or was refused"
