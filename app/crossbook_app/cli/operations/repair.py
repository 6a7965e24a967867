"""`crossbook upgrade` switches formats; `diagnose` and `void` find and skip a poison message."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from crossbook_app.cli.flags.kafka import Replication, Unsynced
from crossbook_app.cli.flags.options import RUN, Commands, fail, flag
from crossbook_app.cli.flags.storage import ServerOptions, StorageOptions, run_or_exit
from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES

if TYPE_CHECKING:
    from crossbook_app.repair.poison_messages import PoisonMessage, ShardReplay

app = Commands(RUN)
MessageTimeout = Annotated[
    float, flag("Seconds after which one message counts as a hang.", name="patience", min=0.1)
]


@app.command()
def upgrade(
    servers: ServerOptions,
    wait: Annotated[float, flag("Seconds to wait for older replicas to go.", min=0)] = 10,
    replication: Replication = None,
    unsynced: Unsynced = False,
) -> None:
    """Switch an exchange on Kafka to the newest format. Safe to repeat."""
    from crossbook_app.repair import upgrade

    if not servers.kafka.kafka:
        advice = "give --kafka or CROSSBOOK_KAFKA. `crossbook up` upgrades by itself"
        fail(f"no broker is set; {advice}", 2)

    async def switch() -> Topology:
        async with servers.connection(replication, unsynced) as (log, store, _):
            topology = await genesis.discover(log, ROLES)
            await genesis.add_topics(log, topology)
            await log.review(topology.topics())
            await upgrade.upgrade(log, store, topology, wait)
            return topology

    before = run_or_exit(switch())
    state = "was already" if before.format is NEWEST else "is now"
    typer.echo(f"exchange {before.exchange_id} {state} on format {NEWEST.version}")


@app.command()
def diagnose(
    storage: StorageOptions,
    shard: Annotated[str | None, typer.Argument(help="Such as matcher-3; all if unset.")] = None,
    timeout: MessageTimeout = 30,
) -> None:
    """Show the message that stops a shard. Exits 1 if there is one, and 2 if it cannot tell."""
    for decision in storage.run(lambda log, _store, _topology: genesis.records(log)):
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


@app.command()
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
            advice = "run `crossbook upgrade` or `crossbook up` first"
            raise Fault(f"voiding needs a newer format; {advice}")
        for receiver, received in (await received_counts(log, store, topology, shard)).items():
            if received > sent.get(receiver, 0):
                fail(f"{receiver} already has what came of it; nothing was voided")
        await genesis.record_void(
            log,
            topology.format,
            poison.void,
            offset=offset,
            content=poison.content,
            cause=poison.cause,
            reason=reason,
            time=datetime.now(UTC).isoformat(timespec="seconds"),
        )

    storage.run(record_decision, writes=True)
    typer.echo("voided; restart the shard's service, and then run `crossbook audit`")
    if next_poison is not None:
        next_offset = next_poison.offset
        typer.echo(f"{shard} will stop again at offset {next_offset}; run `crossbook diagnose`")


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
    void = poison.void
    sender = f", message {void.number} from {void.sender!a}" if void.sender else ""
    typer.echo(f"{void.shard} stops at offset {poison.offset}{sender}")
    typer.echo(f"  content: {poison.content}\n  cause: {poison.cause}")
