"""Opens an exchange's log and store, for the commands that work on them directly."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from crossbook_app.cli.flags.options import fail, flag
from crossbook_app.cli.flags.server_options import DEFAULT_DATA_DIR, KafkaOptions, RedisOptions
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import configure_logs
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

T = TypeVar("T")


@dataclass(frozen=True)
class Stored:
    kafka: KafkaOptions
    redis: RedisOptions
    data_dir: Annotated[
        Path | None, flag("data-dir", "Use the embedded exchange in this folder.")
    ] = None

    def folder(self) -> Path | None:
        """None for an exchange on Kafka."""
        return self.data_dir or (None if self.kafka.kafka else DEFAULT_DATA_DIR)

    def run(self, work: Callable[[Log, Store, Topology], Awaitable[T]], writes: bool = False) -> T:
        """Exits 2, saying why, if the work cannot be done."""

        async def opened() -> T:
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
            return asyncio.run(opened())
        except (Fault, Unavailable) as error:
            fail(str(error), 2)
