"""Runs `crossbook` without one mechanism: `python -P bench/without.py MECHANISM COMMAND ...`.

Each patch replaces the mechanism with the plain code that would be written if it were deleted.
Compiled modules bind their own names early, so every patch is at an uncompiled caller or on an
instance. A patch imports only what it alters, so that it does not add to a service's memory.
"""

# ruff: noqa: PLC0415

import sys
from collections.abc import Callable, Collection
from functools import cache, partial
from pathlib import Path
from typing import Any

NOTHING = "nothing"
# This file appears in the working folder once the plain code has run.
USED_FILE = "patch-was-used"
_UNLIMITED = 2**60


def program(mechanism: str) -> list[str]:
    """Return the command line that starts `crossbook` without the mechanism."""
    return [sys.executable, "-P", __file__, mechanism]


@cache
def _note_use() -> None:
    Path(USED_FILE).touch()


def _replace(owner: object, name: str, new: object) -> None:
    """Set an attribute, but raise if it does not exist, since the patch would then do nothing."""
    getattr(owner, name)
    setattr(owner, name, new)


def _cold_orders(keeps_rows: bool) -> None:
    """Keep resting orders as objects, or as rows that are never compressed."""
    from crossbook_common.sharding import SETTLEMENT
    from crossbook_settlement.core import Settlement
    from crossbook_settlement.service import SERVICE

    def make(*arguments: Any) -> Settlement:
        _note_use()
        core = Settlement(*arguments)
        _replace(core.orders.cold, "max_uncompressed", _UNLIMITED)
        if not keeps_rows:
            _replace(core.orders, "max_hot", _UNLIMITED)
        return core

    assert isinstance(SERVICE.cores, dict)
    SERVICE.cores[SETTLEMENT] = make


def _feed_delays() -> None:
    """Publish each shard's feed update after every batch."""
    from crossbook_bus.runtime import runner

    class AtOnce:
        timeout = None

        def __init__(self, log: object) -> None:
            self._changed: list[Any] = []

        def mark_changed(self, changed: Collection[object]) -> None:
            _note_use()
            self._changed += changed

        def remove(self, checkpointer: object) -> None:
            """Do nothing, since no checkpointer is held across an await."""

        def take(self) -> list[object]:
            changed, self._changed = self._changed, []
            return [checkpointer.take_feed() for checkpointer in changed]

    _replace(runner, "FeedScheduler", AtOnce)


def _deltas() -> None:
    """Write each checkpoint in place. A large one still runs in the writing thread."""
    from crossbook_bus.adapters.sqlite import saving, store
    from crossbook_bus.runtime.ports import NO_CHECKPOINT

    def save(shard: int, before: int, offset: int, changes: saving.Changed, db: Any) -> bool:
        if before == NO_CHECKPOINT:
            return saving.replace(shard, before, offset, changes, db)
        _note_use()
        if not db.execute(saving._SET_OFFSET, (offset, shard, before)).rowcount:
            return False
        added = saving._write(shard, changes, db)
        db.execute(saving._UPDATE_CHECKSUM, (offset, added, shard, before))
        return True

    _replace(saving, "save", save)
    _replace(store.SqliteStore, "_delta_sizes", lambda *_: {})


def _shared_messages() -> None:
    """Decode every record, as if its sender were another process.

    The clock's `is_single_process` turns sharing on. Clearing it would also start two background
    tasks, so those are left out.
    """
    from crossbook_bus.adapters.sqlite.log import SqliteLog
    from crossbook_bus.runtime.clock import Clock
    from crossbook_bus.runtime.runner import Runner

    real_append = SqliteLog.append

    def append(self: SqliteLog, records: Any) -> object:
        _note_use()
        assert all(type(record) is bytes for _, record in records), "a record is still shared"
        return real_append(self, records)

    async def skip(_: object) -> None:
        pass

    _replace(Clock, "is_single_process", False)
    _replace(Clock, "run", skip)
    _replace(Runner, "publish_time", skip)
    _replace(SqliteLog, "append", append)


def _result_bytes() -> None:
    """Build Submit's responses as protobuf messages."""
    from crossbook_common.records.messages import OrderReply
    from crossbook_common.v1.trading_pb2 import SubmitResponse
    from crossbook_gateway.encoding import result_bytes, to_proto

    def submit_response(replies: list[Any], time: int) -> bytes:
        _note_use()
        response = SubmitResponse(time=to_proto.timestamp(time) if time > 0 else None)
        add = response.results.add
        for reply in replies:
            if isinstance(reply, OrderReply):
                add(order=to_proto.order(reply.order, None), repeated=reply.repeated)
            else:
                add(rejection={"reason": reply.reason, "message": reply.message})
        return response.SerializeToString()

    _replace(result_bytes, "submit_response", submit_response)


def _update_bytes() -> None:
    """Build an account's updates as protobuf messages. This serves only streams in atoms."""
    from crossbook_common.records import account_updates
    from crossbook_common.v1.trading_pb2 import StreamAccountResponse
    from crossbook_gateway.accounts import queries
    from crossbook_gateway.encoding import to_proto

    class Writer:
        def __init__(self, display: bool, _: object, fill: Callable[[Any], bytes]) -> None:
            assert not display
            self._fill = fill

        def responses(self, last_cursor: int, row: str, mark: int) -> list[bytes]:
            _note_use()
            updates, responses = account_updates.updates_of(row), []
            for cursor, update in enumerate(updates, last_cursor - len(updates) + 1):
                response = StreamAccountResponse(cursor=cursor, marks=[mark])
                add = response.updates.add
                if isinstance(update, account_updates.OrderUpdate):
                    add(cursor=cursor, order=to_proto.order(update.order, None))
                elif isinstance(update, account_updates.FillUpdate):
                    add(cursor=cursor).fill.MergeFromString(self._fill(update.fill))
                elif isinstance(update, account_updates.BalanceUpdate):
                    balance = to_proto.balance(update.balance.denom, update.balance.figures)
                    add(cursor=cursor, balance=balance)
                responses.append(response.SerializeToString())
            return responses

    _replace(queries, "UpdateWriter", Writer)


def _frames() -> None:
    """Have aiohttp frame each message for each socket, within the streams' share of the CPU.

    Events are still encoded once, and a backlog is counted in messages.
    """
    from aiohttp import WSMsgType

    from crossbook_gateway.http import sockets
    from crossbook_gateway.http.binance import request_socket
    from crossbook_gateway.http.binance.streams import shared
    from crossbook_gateway.streaming.pacing import Lane

    # About this many trades fit in the 64 KiB of one write of frames.
    messages_per_write = 400

    async def write(self: Any, messages: list[bytes]) -> None:
        _note_use()
        send = self._socket.send_frame
        for message in messages:
            await send(message, WSMsgType.TEXT)

    async def send_backlog(self: Any) -> None:
        pacer, backlog = self._api.pacer, self._backlog
        while True:
            await self._has_backlog.wait()
            await pacer.acquire(Lane.WRITES, self.stream.caller.name)
            messages: list[bytes] = []
            while backlog and len(messages) < messages_per_write:
                messages += backlog.popleft()
            self._backlog_bytes -= len(messages)
            if not backlog:
                self._has_backlog.clear()
            with pacer.charged(Lane.WRITES):
                await self.write(messages)
            await self._connection.writable.wait()

    for module in (sockets, request_socket, shared):
        _replace(module, "framed", list)
    _replace(sockets.WebSocket, "write", write)
    _replace(sockets.WebSocket, "_send_backlog", send_backlog)


def plain_bulk() -> dict[str, Any]:
    """Return the history's `bulk` functions written with `executemany`, for `bench/bulk.py`."""
    import sqlalchemy as sa

    from crossbook_history.tables import SqlTable

    def write(replaces: bool, db: sa.Connection, table: SqlTable, rows: Collection[Any]) -> None:
        if not rows:
            return
        # Amounts stay exact, because the driver sends them as the strings that they are.
        slots = ["?" if db.dialect.name == "sqlite" else "%s"] * len(table.kind._fields)
        statement = f"INSERT INTO {table.sql.name} VALUES ({', '.join(slots)})"
        if replaces:
            changes = ", ".join(f"{name} = excluded.{name}" for name in table.changing)
            statement += f" ON CONFLICT ({', '.join(table.key)}) DO UPDATE SET {changes}"
        db.exec_driver_sql(statement, list(map(tuple, rows)))

    def stored(db: sa.Connection, table: SqlTable, keys: Collection[Any]) -> list[Any]:
        key = sa.tuple_(*(table.sql.c[name] for name in table.key))
        found = db.execute(table.select().where(key.in_(list(keys)))) if keys else ()
        return [table.kind(*row) for row in found]

    return {"insert": partial(write, False), "upsert": partial(write, True), "stored": stored}


def _helper() -> None:
    """Write the history's large batches in a thread, like its small ones."""
    from crossbook_history.helper import DatabaseWithHelper

    def transact_large(self: DatabaseWithHelper, work: Any) -> object:
        _note_use()
        return self.transact(work, writes=True)

    _replace(DatabaseWithHelper, "transact_large", transact_large)


PATCHES: dict[str, Callable[[], None]] = {
    NOTHING: _note_use,
    "cold-orders": partial(_cold_orders, keeps_rows=False),
    "bundles": partial(_cold_orders, keeps_rows=True),
    "feed-delays": _feed_delays,
    "deltas": _deltas,
    "shared-messages": _shared_messages,
    "result-bytes": _result_bytes,
    "update-bytes": _update_bytes,
    "frames": _frames,
    "helper": _helper,
}

if __name__ == "__main__":
    PATCHES[sys.argv[1]]()
    from crossbook_app.cli.main import main

    main(sys.argv[2:])
