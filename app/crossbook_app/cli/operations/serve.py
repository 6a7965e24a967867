"""The commands that run an exchange. Each imports its own service, so that all start quickly."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import typer
from tenacity import retry, retry_if_exception_type, stop_after_delay, wait_fixed

from crossbook_app.cli.flags.database import DatabaseOptions
from crossbook_app.cli.flags.gateway import GatewayOptions
from crossbook_app.cli.flags.kafka import KafkaOptions, Replication, Unsynced
from crossbook_app.cli.flags.options import DEFAULT_DATA_DIR, RUN, Commands, fail, flag
from crossbook_app.cli.flags.process import BlockInterval, Partitions, ProcessOptions, ShardOptions
from crossbook_app.cli.flags.storage import DataDir, ServerOptions, run_or_exit
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.process import Process, run
from crossbook_bus.runtime.service import Service, run_shards
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

app = Commands(RUN)


@app.command()
def up(
    gateway: GatewayOptions,
    shards: ShardOptions,
    process: ProcessOptions,
    history: DatabaseOptions,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    partitions: Partitions = None,
    block_interval: BlockInterval = 1,
) -> None:
    """Run a whole exchange in this process, on SQLite."""
    from crossbook_app.serve.embedded import EmbeddedSettings, run_embedded

    api, url = gateway.settings(), history.url(data_dir)
    settings = EmbeddedSettings(data_dir, api, url, partitions, block_interval, shards.settings())
    raise typer.Exit(run("up", process.settings(), lambda proc: run_embedded(proc, settings)))


@app.command()
def init(
    kafka: KafkaOptions,
    partitions: Partitions = None,
    replication: Replication = None,
    wait: Annotated[float, flag("Seconds to keep trying to reach the broker.", min=0)] = 5,
    unsynced: Unsynced = False,
) -> None:
    """Create the exchange's Kafka topics, and fail if any is not durable. Safe to repeat."""
    from crossbook_bus.adapters.kafka import KafkaLog

    settings = kafka.settings(replication, unsynced)

    async def create() -> Topology:
        log = KafkaLog(settings)

        @retry(
            retry=retry_if_exception_type(Unavailable),
            stop=stop_after_delay(wait),
            wait=wait_fixed(0.25),
            reraise=True,
        )
        async def attempt() -> Topology:
            topology = await genesis.create(log, ROLES, partitions)
            for warning in await log.review(topology.topics()):
                typer.echo(f"warning: {warning}", err=True)
            return topology

        try:
            return await attempt()
        finally:
            await log.close()

    topology = run_or_exit(create())
    typer.echo(f"exchange {topology.exchange_id} is ready, with {topology.partitions} partitions")


@app.command()
def gateway(
    options: GatewayOptions,
    servers: ServerOptions,
    history: DatabaseOptions,
    process: ProcessOptions,
) -> None:
    """Run a gateway: the API, over gRPC and HTTP."""
    from crossbook_gateway.service import run_gateway

    settings = options.settings()
    if not settings.operator_key:
        advice = "set CROSSBOOK_OPERATOR_KEY or --operator-key-file"
        fail(f"a gateway needs the operator's key; {advice}", 2)
    connection = servers.connection()
    archive_of = None
    if (url := history.url()) is not None:
        from crossbook_history.database import HistoryDatabase
        from crossbook_history.reader import SqlArchive

        archive_of = partial(SqlArchive, HistoryDatabase(url))

    async def main(proc: Process) -> None:
        async with connection as (log, store, clock):
            await run_gateway(proc, settings, log, store, clock, archive_of)

    raise typer.Exit(run("gateway", process.settings(), main))


@dataclass(frozen=True)
class _ReplicaOptions:
    servers: ServerOptions
    shards: ShardOptions
    process: ProcessOptions

    def run(self, name: str, service: Service) -> None:

        connection, checkpoints = self.servers.connection(), self.shards.settings()

        async def main(proc: Process) -> None:
            async with connection as (log, store, clock):
                await run_shards(proc, service, log, store, clock, checkpoints, proc.stopping)

        raise typer.Exit(run(name, self.process.settings(), main))


@app.command()
def settlement(replica: _ReplicaOptions) -> None:
    """Run a settlement replica: balances, locks and the registry."""
    from crossbook_settlement.service import SERVICE

    replica.run("settlement", SERVICE)


@app.command()
def matcher(replica: _ReplicaOptions) -> None:
    """Run a matcher replica: the order books."""
    from crossbook_matcher.service import SERVICE

    replica.run("matcher", SERVICE)


@app.command()
def expiry(replica: _ReplicaOptions, block_interval: BlockInterval = 1) -> None:
    """Run an expiry replica: blocks, good_til and dead man's switches."""
    from crossbook_expiry.service import service

    replica.run("expiry", service(block_interval))


@app.command()
def history(
    kafka: KafkaOptions,
    options: DatabaseOptions,
    process: ProcessOptions,
    keep_hours: Annotated[
        float,
        flag(
            "How long the log keeps what has been written, for a restored database.",
            panel="History",
            min=0,
        ),
    ] = 168,
) -> None:
    """Run the history: every order, trade, movement and operator action, into SQL."""
    from crossbook_app.serve.history import run_alone
    from crossbook_history.recorder import LogRetention

    settings, url, retention = kafka.settings(), options.url(), LogRetention(keep_hours * 3600)
    if url is None:
        advice = "give --database postgresql://USER@HOST/NAME or CROSSBOOK_DATABASE"
        fail(f"no database is set; {advice}", 2)
    main = partial(run_alone, kafka=settings, url=url, keep=retention)
    raise typer.Exit(run("history", process.settings(), main))
