"""`crossbook upgrade` switches formats; `diagnose` and `void` find and skip a poison message."""

import asyncio
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crossbook_app.cli.flags.kafka import KafkaOptions, Replication, Unsynced
from crossbook_app.cli.flags.options import fail, flag, grouped
from crossbook_app.cli.flags.redis import RedisOptions
from crossbook_app.cli.flags.storage import StorageOptions
from crossbook_app.cli.operations.serve import PANEL
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import configure_logs
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

if TYPE_CHECKING:
    from crossbook_app.repair.poison_messages import PoisonMessage, ShardReplay

app = typer.Typer()
MessageTimeout = Annotated[
    float, flag("patience", "Seconds after which one message counts as a hang.", min=0.1)
]


@app.command(rich_help_panel=PANEL)
@grouped
def upgrade(
    kafka: KafkaOptions,
    redis: RedisOptions,
    wait: Annotated[float, flag("wait", "Seconds to wait for older replicas to go.", min=0)] = 10,
    replication: Replication = None,
    unsynced: Unsynced = False,
) -> None:
    """Switch an exchange on Kafka to the newest format. Safe to repeat."""
    from crossbook_app.repair import upgrade
    from crossbook_app.serve.distributed import connected

    if not kafka.kafka:
        fail(
            "no broker is set; give --kafka or CROSSBOOK_KAFKA. `crossbook up` upgrades by itself",
            2,
        )

    async def switch() -> Topology:
        servers = kafka.settings(replication, unsynced), redis.settings(kafka.namespace)
        async with connected(*servers) as (log, store, _):
            topology = await genesis.discover(log, ROLES)
            await genesis.add_topics(log, topology)
            await log.review(topology.topics())
            await upgrade.upgrade(log, store, topology, wait)
            return topology

    configure_logs("error")
    try:
        before = asyncio.run(switch())
    except (Fault, Unavailable) as error:
        fail(str(error))
    state = "was already" if before.format is NEWEST else "is now"
    typer.echo(f"exchange {before.exchange_id} {state} on format {NEWEST.version}")


@app.command(rich_help_panel=PANEL)
@grouped
def diagnose(
    storage: StorageOptions,
    shard: Annotated[str | None, typer.Argument(help="Such as matcher-3; all if unset.")] = None,
    timeout: MessageTimeout = 30,
) -> None:
    """Show the message that stops a shard. Exits 1 if there is one, and 2 if it cannot tell."""

    async def decisions(log: Log, _: Store, __: Topology) -> list[dict[str, Any]]:
        return await genesis.records(log)

    for decision in storage.run(decisions):
        if "void" in decision and shard in (None, decision["void"][0]):
            typer.echo(
                f"voided at {decision['time']}: {decision['void'][0]} offset "
                f"{decision['offset']}, because {decision['reason']!a}"
            )
    stopped = False
    for replay in _replays(storage, shard):
        if (poison := replay.find_poison(timeout)) is not None:
            stopped = True
            _print_poison(poison)
            if poison.objection:
                typer.echo(f"  it cannot be voided: {poison.objection}")
            else:
                command = f"crossbook void {poison.void.shard} --offset {poison.offset}"
                typer.echo(f'  to void it: {command} --reason "..."')
    if stopped:
        raise typer.Exit(1)
    typer.echo(f"{shard or 'every shard'} replays to the end of its log")


@app.command(rich_help_panel=PANEL)
@grouped
def void(
    storage: StorageOptions,
    shard: Annotated[str, typer.Argument(help="Such as matcher-3.")],
    offset: Annotated[int, typer.Option(help="As `crossbook diagnose` shows it.", min=0)],
    reason: Annotated[str, typer.Option(help="Kept in the log with the decision.")],
    timeout: MessageTimeout = 30,
) -> None:
    """Void the message that stops a shard, for good, and release what was held for it."""
    from crossbook_app.repair.poison_messages import received_counts

    if not reason.strip() or len(reason) > 1000:
        fail("--reason needs 1 to 1000 characters", 2)
    (replay,) = _replays(storage, shard)
    poison = replay.find_poison(timeout)
    if poison is None or poison.offset != offset:
        where = "replays to the end of its log" if poison is None else f"stops at {poison.offset}"
        fail(f"offset {offset} does not stop {shard}, which {where}; nothing was voided")
    _print_poison(poison)
    if poison.objection:
        fail(f"{poison.objection}; nothing was voided")
    next_poison = replay.find_poison(timeout, poison.void)
    if next_poison is not None and next_poison.void == poison.void:
        fail(f"the shard cannot go on without it, so nothing was voided: {next_poison.cause}")

    sent = replay.sent_before(poison)

    async def record_decision(log: Log, store: Store, topology: Topology) -> None:
        if not topology.format.has_voids:
            raise Fault(
                "voiding needs a newer format; run `crossbook upgrade` or `crossbook up` first"
            )
        for receiver, received in (await received_counts(log, store, topology, shard)).items():
            if received > sent.get(receiver, 0):
                fail(f"{receiver} already has what came of it; nothing was voided")
        time = datetime.now(UTC).isoformat(timespec="seconds")
        await genesis.record_void(
            log,
            topology.format,
            poison.void,
            offset=offset,
            content=poison.content,
            cause=poison.cause,
            reason=reason,
            time=time,
        )

    storage.run(record_decision, writes=True)
    typer.echo("voided; restart the shard's service, and then run `crossbook audit`")
    if next_poison is not None:
        typer.echo(
            f"{shard} will stop again at offset {next_poison.offset}; run `crossbook diagnose`"
        )


def _replays(storage: StorageOptions, name: str | None) -> "list[ShardReplay]":
    from crossbook_app.repair.poison_messages import prepare_replay
    from crossbook_app.serve.embedded import every_shard

    async def prepare(log: Log, store: Store, topology: Topology) -> "list[ShardReplay]":
        shards = [address for address in topology.shards() if name in (None, str(address))]
        if not shards:
            raise Fault(f"there is no shard {name!a}; name one such as {topology.shards()[-1]}")
        cores = every_shard().cores
        return [await prepare_replay(log, store, topology, address, cores) for address in shards]

    return storage.run(prepare)


def _print_poison(poison: "PoisonMessage") -> None:
    sender = (
        f", message {poison.void.number} from {poison.void.sender!a}" if poison.void.sender else ""
    )
    typer.echo(f"{poison.void.shard} stops at offset {poison.offset}{sender}")
    typer.echo(f"  content: {poison.content}\n  cause: {poison.cause}")
