"""The commands that run an exchange.

Each imports its service when it is called, so that the other commands start quickly.
"""

import asyncio
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from tenacity import retry, retry_if_exception_type, stop_after_delay, wait_fixed

from crossbook_app.cli.flags.database import DatabaseOptions
from crossbook_app.cli.flags.gateway import GatewayOptions
from crossbook_app.cli.flags.kafka import KafkaOptions, Replication, Unsynced
from crossbook_app.cli.flags.options import DEFAULT_DATA_DIR, fail, flag, grouped
from crossbook_app.cli.flags.process import BlockInterval, Partitions, ProcessOptions, ShardOptions
from crossbook_app.cli.flags.redis import RedisOptions
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.process import Process, configure_logs, run
from crossbook_bus.runtime.service import Service, run_shards
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

app = typer.Typer()
PANEL = "Run an exchange"


@app.command(rich_help_panel=PANEL)
@grouped
def up(
    gateway: GatewayOptions,
    shards: ShardOptions,
    process: ProcessOptions,
    history: DatabaseOptions,
    data_dir: Annotated[
        Path, flag("data-dir", "The folder that holds the exchange.")
    ] = DEFAULT_DATA_DIR,
    partitions: Partitions = None,
    block_interval: BlockInterval = 1,
) -> None:
    """Run a whole exchange in this process, on SQLite."""
    from crossbook_app.serve.embedded import EmbeddedSettings, run_embedded

    settings = EmbeddedSettings(
        data_dir,
        gateway.settings(),
        history.url(data_dir),
        partitions,
        block_interval,
        shards.settings(),
    )
    raise typer.Exit(run("up", process.settings(), lambda proc: run_embedded(proc, settings)))


@app.command(rich_help_panel=PANEL)
@grouped
def init(
    kafka: KafkaOptions,
    partitions: Partitions = None,
    replication: Replication = None,
    wait: Annotated[float, flag("wait", "Seconds to keep trying to reach the broker.", min=0)] = 5,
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

    configure_logs("error")
    try:
        topology = asyncio.run(create())
    except (Fault, Unavailable) as error:
        fail(str(error))
    typer.echo(f"exchange {topology.exchange_id} is ready, with {topology.partitions} partitions")


@app.command(rich_help_panel=PANEL)
@grouped
def gateway(
    options: GatewayOptions,
    kafka: KafkaOptions,
    redis: RedisOptions,
    history: DatabaseOptions,
    process: ProcessOptions,
) -> None:
    """Run a gateway: the API, over gRPC and HTTP."""
    from crossbook_app.serve.distributed import connected
    from crossbook_gateway.service import run_gateway

    settings = options.settings()
    if not settings.operator_key:
        fail(
            "a gateway needs the operator's key; set CROSSBOOK_OPERATOR_KEY or --operator-key-file",
            2,
        )
    servers = (kafka.settings(), redis.settings(kafka.namespace))
    archive_of = None
    if (url := history.url()) is not None:
        from crossbook_history.database import HistoryDatabase
        from crossbook_history.reader import SqlArchive

        archive_of = partial(SqlArchive, HistoryDatabase(url))

    async def main(proc: Process) -> None:
        async with connected(*servers) as (log, store, clock):
            await run_gateway(proc, settings, log, store, clock, archive_of)

    raise typer.Exit(run("gateway", process.settings(), main))


@dataclass(frozen=True)
class _ReplicaOptions:
    kafka: KafkaOptions
    redis: RedisOptions
    shards: ShardOptions
    process: ProcessOptions

    def run(self, name: str, service: Service) -> None:
        from crossbook_app.serve.distributed import connected

        servers = (self.kafka.settings(), self.redis.settings(self.kafka.namespace))

        async def main(proc: Process) -> None:
            async with connected(*servers) as (log, store, clock):
                await run_shards(
                    proc, service, log, store, clock, self.shards.settings(), proc.stopping
                )

        raise typer.Exit(run(name, self.process.settings(), main))


@app.command(rich_help_panel=PANEL)
@grouped
def settlement(replica: _ReplicaOptions) -> None:
    """Run a settlement replica: balances, locks and the registry."""
    from crossbook_settlement.service import SERVICE

    replica.run("settlement", SERVICE)


@app.command(rich_help_panel=PANEL)
@grouped
def matcher(replica: _ReplicaOptions) -> None:
    """Run a matcher replica: the order books."""
    from crossbook_matcher.service import SERVICE

    replica.run("matcher", SERVICE)


@app.command(rich_help_panel=PANEL)
@grouped
def expiry(replica: _ReplicaOptions, block_interval: BlockInterval = 1) -> None:
    """Run an expiry replica: blocks, good_til and dead man's switches."""
    from crossbook_expiry.service import service

    replica.run("expiry", service(block_interval))


@app.command(rich_help_panel=PANEL)
@grouped
def history(
    kafka: KafkaOptions,
    options: DatabaseOptions,
    process: ProcessOptions,
    keep_hours: Annotated[
        float,
        flag(
            "keep-hours",
            "How long the log keeps what has been written, for a restored database.",
            "History",
            min=0,
        ),
    ] = 168,
) -> None:
    """Run the history: every order, trade, movement and operator action, into SQL."""
    from crossbook_app.serve.history import run_alone
    from crossbook_history.recorder import LogRetention

    settings, url, margin = kafka.settings(), options.url(), LogRetention(keep_hours * 3600)
    if url is None:
        fail(
            "no database is set; give --database postgresql://USER@HOST/NAME or CROSSBOOK_DATABASE",
            2,
        )
    raise typer.Exit(
        run("history", process.settings(), lambda proc: run_alone(proc, settings, url, margin))
    )
