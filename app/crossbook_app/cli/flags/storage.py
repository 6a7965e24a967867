"""Opens an exchange's log and store, for the commands that work on them directly."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from crossbook_app.cli.flags.kafka import KafkaOptions
from crossbook_app.cli.flags.options import DEFAULT_DATA_DIR, fail, flag
from crossbook_app.cli.flags.redis import RedisOptions
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import configure_logs
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

T = TypeVar("T")


@dataclass(frozen=True)
class StorageOptions:
    kafka: KafkaOptions
    redis: RedisOptions
    data_dir: Annotated[
        Path | None, flag("data-dir", "Use the embedded exchange in this folder.")
    ] = None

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
            from crossbook_app.serve.distributed import connected

            servers = (self.kafka.settings(), self.redis.settings(self.kafka.namespace))
            async with connected(*servers) as (log, store, _):
                return await work(log, store, await genesis.discover(log, ROLES))

        configure_logs("error")
        try:
            return asyncio.run(open_and_run())
        except (Fault, Unavailable) as error:
            fail(str(error), 2)
