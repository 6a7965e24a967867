"""Opens an exchange's log and store, for the commands that work on them directly."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from crossbook_app.cli.flags.kafka import KafkaOptions
from crossbook_app.cli.flags.options import DEFAULT_DATA_DIR, fail, flag
from crossbook_app.cli.flags.redis import RedisOptions
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import configure_logs
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

if TYPE_CHECKING:
    from crossbook_app.serve.distributed import Connection

T = TypeVar("T")
DataDir = Annotated[Path, flag("The folder that holds the exchange.")]


@dataclass(frozen=True)
class ServerOptions:
    kafka: KafkaOptions
    redis: RedisOptions

    def connection(self, replication: int | None = None, unsynced: bool = False) -> "Connection":
        """Check the flags now, and return a context manager that connects when it is entered."""
        from crossbook_app.serve.distributed import connected

        kafka = self.kafka.settings(replication, unsynced)
        return connected(kafka, self.redis.settings(self.kafka.namespace))


@dataclass(frozen=True)
class StorageOptions(ServerOptions):
    data_dir: Annotated[Path | None, flag("Use the embedded exchange in this folder.")] = None

    def folder(self) -> Path | None:
        """Return the embedded exchange's folder, or None for an exchange on Kafka."""
        return self.data_dir or (None if self.kafka.kafka else DEFAULT_DATA_DIR)

    def run(self, work: Callable[[Log, Store, Topology], Awaitable[T]], writes: bool = False) -> T:
        """Run `work` on the exchange's log and store. If that fails, say why and exit with 2."""

        async def open_and_run() -> T:
            if (folder := self.folder()) is not None:
                from crossbook_bus.adapters.sqlite import Sqlite

                with closing(Sqlite(folder, writer=writes)) as database:
                    return await work(database, database, await genesis.discover(database, ROLES))
            async with self.connection() as (log, store, _):
                return await work(log, store, await genesis.discover(log, ROLES))

        return run_or_exit(open_and_run(), 2)


def run_or_exit(work: Coroutine[Any, Any, T], status: int = 1) -> T:
    """Run `work`. If it meets a fault or an outage, say why and exit with `status`."""
    configure_logs("error")
    try:
        return asyncio.run(work)
    except (Fault, Unavailable) as error:
        fail(str(error), status)
