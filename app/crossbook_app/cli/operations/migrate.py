"""`crossbook migrate` moves an exchange to Kafka, and `open-books` restarts its history."""

import asyncio
import math
from contextlib import closing
from typing import Annotated

import typer

from crossbook_app.cli.flags.database import DatabaseOptions
from crossbook_app.cli.flags.kafka import Replication, Unsynced
from crossbook_app.cli.flags.options import DEFAULT_DATA_DIR, RUN, Commands, fail, flag
from crossbook_app.cli.flags.storage import DataDir, ServerOptions, StorageOptions
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import configure_logs
from crossbook_bus.topology import Topology
from crossbook_common.values.errors import upgrade_needed

app = Commands(RUN)


@app.command()
def migrate(
    servers: ServerOptions,
    history: DatabaseOptions,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    replication: Replication = None,
    unsynced: Unsynced = False,
    leave_history: Annotated[
        bool, flag("Move an exchange without its history.", panel="History")
    ] = False,
) -> None:
    """Move a stopped embedded exchange to Kafka and Redis. Safe to interrupt and repeat."""
    from crossbook_app.repair.migrate import migrate
    from crossbook_app.serve.embedded import KEY_FILE, SIGNING_FILE
    from crossbook_bus.adapters.sqlite import Sqlite
    from crossbook_history.database import HistoryDatabase

    connection, namespace = servers.connection(replication, unsynced), servers.kafka.namespace
    database = None if (url := history.url()) is None else HistoryDatabase(url)
    if database is not None and leave_history:
        fail("--database moves the history, and --leave-history does not; keep one", 2)

    async def move() -> bool:
        # Opening it read-only fails if there is no exchange, where a writer would create one.
        Sqlite(data_dir, writer=False).close()
        with closing(Sqlite(data_dir)) as source:
            async with connection as (log, store, _):
                return await migrate(
                    data_dir, source, log, store, database, typer.echo, leave_history
                )

    configure_logs("warning")
    try:
        moved = asyncio.run(move())
    except Fault as error:
        fail(str(error))
    except Unavailable as error:
        fail(f"{error}; run this again to finish", 3)
    typer.echo(f"the exchange {'is now' if moved else 'was already'} in {namespace}.*")
    if moved and leave_history:
        typer.echo("its history stays behind, and statements on Kafka will not show it")
    if (key := data_dir / KEY_FILE).exists():
        typer.echo(f"start the services, and give the gateways the operator's key from {key}")
    if (key := data_dir / SIGNING_FILE).exists():
        typer.echo(f"give them the signing key from {key}, so that signing secrets stay the same")


@app.command()
def open_books(storage: StorageOptions, history: DatabaseOptions) -> None:
    """Start the history again in an empty database, without what the log no longer has."""
    from crossbook_history.database import HistoryDatabase
    from crossbook_history.reader import SqlArchive
    from crossbook_history.recorder import LogRetention, Recorder

    if (url := history.url(storage.folder())) is None:
        fail("no database is set; give --database or CROSSBOOK_DATABASE", 2)

    async def begin(log: Log, _: Store, topology: Topology) -> None:
        if not topology.format.has_history:
            raise Fault(upgrade_needed("the history", topology.format.version).message)
        with closing(HistoryDatabase(url)) as database:
            if await SqlArchive(database, topology.exchange_id).history_state() is not None:
                raise Fault("the database already has books; new ones need an empty database")
            recorder = Recorder(log, topology, database, LogRetention(math.inf))
            await recorder.begin(allow_new_epoch=True)

    storage.run(begin)
    typer.echo("the database has new books, which the history will now fill")
