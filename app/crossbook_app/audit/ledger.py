"""Checks the movements in the history's ledger against a cut of the exchange.

The database may be ahead of the cut or behind it. So its lines count only up to each shard's
checkpoint. Any that it lacks of those are read from the log, and the cut supplies the rest.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import sqlalchemy as sa

from crossbook_app.audit.cut import ConsistentCut
from crossbook_bus.envelope import decode_record
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.delivery import Trimmed, each_record
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import Topology
from crossbook_common.history.emitter import emitting_shards
from crossbook_common.history.sql_records import OUTSIDE, MovementRecord
from crossbook_common.sharding import SETTLEMENT
from crossbook_common.values.errors import quoted
from crossbook_history.database import HistoryDatabase
from crossbook_history.entry_rows import LINES_PER_ENTRY, EntryRows
from crossbook_history.reader import SqlArchive
from crossbook_history.tables import MOVEMENTS
from crossbook_history.writer import HistoryState
from crossbook_settlement.core import Settlement

_MAX_FINDINGS = 20
_BATCH_ROWS = 10_000


def is_ledger_open(cut: ConsistentCut) -> bool:
    return any(cut.written.values())


async def check_ledger(
    log: Log, topology: Topology, cut: ConsistentCut, database: HistoryDatabase
) -> tuple[int | None, list[str]]:
    """Return the number of movements, or None if none were checked, and what is wrong.

    Raise Unavailable if the exchange has a ledger that cannot be checked.
    """
    # The starts are read before the positions, since the history may write and trim meanwhile.
    emitters = emitting_shards(topology) if is_ledger_open(cut) else []
    writers = {topology.history(shard): shard for shard in emitters}
    starts = await log.starts(list(writers)) if writers else {}
    history_state = await SqlArchive(database, topology.exchange_id).history_state()
    shards = [core for core in cut.cores if isinstance(core, Settlement)]
    if history_state is None:
        if not is_ledger_open(cut):
            return None, []
        if any(starts.values()):
            return None, ["books: the database has none, and the log no longer has their beginning"]
        raise Unavailable("the database has none; check --database, or let the history fill it")
    if history_state.ledger.fault:
        return None, [f"books: {history_state.ledger.fault}"]
    for address, shard in writers.items():
        if (offset := history_state.positions[str(shard)].next_offset) < starts[address]:
            raise Trimmed(address, offset)
    if any(core.emitter.epoch < history_state.ledger.epoch for core in shards):
        raise Unavailable("the shards have yet to open the database's books; let them run")
    limits, later = await _unstored_lines(log, topology, cut, history_state)
    totals = {
        (account.name, denom): balance.total
        for core in shards
        for account in core.ledger.accounts.values()
        for denom, balance in account.balances.items()
    }

    def check(connection: sa.Connection) -> tuple[int, list[str]]:
        if connection.dialect.name == "sqlite":
            # There is no index by event, so the sort must be able to spill to a temporary file.
            connection.exec_driver_sql("PRAGMA temp_store = FILE")

        def stored(*order: "sa.ColumnElement[object]") -> Iterator[MovementRecord]:
            query = MOVEMENTS.select().order_by(*order)
            rows = connection.execution_options(yield_per=_BATCH_ROWS).execute(query)
            lines = (MovementRecord._make(row) for row in rows)
            return (one for one in lines if one.position < limits.get(one.shard, one.position + 1))

        count, columns = Counter[str](), MOVEMENTS.sql.c
        in_order = chain(stored(columns.shard, columns.position), later)
        found = _truncated(_check_accounts(in_order, totals, count))
        return count["lines"], found + _truncated(_check_events(stored(columns.event), later))

    return await database.read(check)


async def _unstored_lines(
    log: Log, topology: Topology, cut: ConsistentCut, history_state: HistoryState
) -> tuple[dict[int, int], list[MovementRecord]]:
    """Return each settlement shard's limit for stored lines, and the lines after those limits.

    A stored line counts if its position is below its shard's limit.
    """
    entry_rows, limits = EntryRows(history_state.ledger.epoch, history_state.positions), {}
    for shard in topology.shards(SETTLEMENT):
        position, written = history_state.positions[str(shard)], cut.written[shard]
        address = topology.history(shard)
        done = min(position.entries, written)
        limits[shard.partition] = done * LINES_PER_ENTRY
        if done < written:
            end = (await log.ends([address]))[address]
            async for _, _, record in each_record(log, {address: (position.next_offset, end)}):
                if (envelope := decode_record(record)).number < written:
                    entries = envelope.rows[: written - envelope.number]
                    done = entry_rows.add_entries(shard, done, envelope.number, entries)
        entry_rows.add_entries(shard, done, written, cut.entries[shard])
    return limits, entry_rows.movements


def _check_accounts(
    lines: Iterable[MovementRecord], totals: dict[tuple[str, str], int], count: Counter[str]
) -> Iterator[str]:
    """Yield each account whose changes do not add up to its running or its final balance."""
    sums, reported = Counter[tuple[str, str]](), set[tuple[str, str]]()
    for line in lines:
        count["lines"] += 1
        if line.account != OUTSIDE:
            sums[key := (line.account, line.denom)] += _number(line.change)
            if str(sums[key]) != line.balance and key not in reported:
                reported.add(key)
                yield (
                    f"{quoted(line.account)}'s changes of {quoted(line.denom)} add up to "
                    f"{sums[key]} at {quoted(line.event)}, not to {quoted(str(line.balance))}"
                )
    for account, denom in sorted(sums.keys() | totals.keys()):
        if sums[account, denom] != (total := totals.get((account, denom), 0)):
            has = f"{quoted(account)} has {total} {quoted(denom)}"
            yield f"{has}, but its changes add up to {sums[account, denom]}"


def _check_events(by_event: Iterable[MovementRecord], later: list[MovementRecord]) -> Iterator[str]:
    """Yield each event whose lines do not sum to zero. Only nonzero sums are kept in memory."""
    sums = Counter[tuple[str, str]]()
    for line in chain(by_event, later):
        sums[key := (line.event, line.denom)] += _number(line.change)
        if not sums[key]:
            del sums[key]
    for (event, denom), excess in sums.items():
        yield f"the lines of {quoted(event)} add up to {excess} {quoted(denom)}, not to zero"


def _number(text: str) -> int:
    """Parse an amount. A damaged one counts as 0, and so shows up in the sums."""
    try:
        return int(text)
    except ValueError:
        return 0


def _truncated(findings: Iterator[str]) -> list[str]:
    """Return the first few findings, and a count of the rest."""
    named = [f"books: {finding}" for finding in islice(findings, _MAX_FINDINGS)]
    more = sum(1 for _ in findings)
    return named + ([f"books: and {more} more like those"] if more else [])
