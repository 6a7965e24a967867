"""Measures Submit through each client library, against batches that were serialized beforehand."""

from decimal import Decimal
from statistics import median

from bench.harness import load, report
from bench.harness.exchange import Exchange, running
from bench.harness.throughput import ROUNDS
from bench.harness.workloads import MARKET_MAKING
from crossbook_common.v1 import trading_pb2, types_pb2
from testbed.drivers import LANGUAGES, ROOT, Driver

_ROUND_COMMANDS = 30_000


def measure() -> None:
    report.heading(
        "Submit (a), embedded, through each client in display units, vs ready-made batches"
    )
    for language in LANGUAGES:
        if language != "python" and not (ROOT / "clients" / language / "build/driver").exists():
            report.line(language, "not built; run `make test-clients` first")
            continue
        with (
            running("embedded", MARKET_MAKING) as exchange,
            Driver(language, exchange.stack.target, exchange.stack.key) as driver,
        ):
            # The first round warms up.
            _, *rounds = [
                (_through(driver, exchange), _ready_made(exchange)) for _ in range(1 + ROUNDS)
            ]
        ours, theirs = map(median, zip(*rounds, strict=True))
        report.compare(
            language, ours, theirs, "/s", report.Target(">=", 0.6 if language == "python" else 0.8)
        )


def _ready_made(exchange: Exchange) -> float:
    return exchange.submit(exchange.next_batches(_ROUND_COMMANDS)).rate()


def _through(driver: Driver, exchange: Exchange) -> float:
    batches = map(trading_pb2.SubmitRequest.FromString, exchange.next_batches(_ROUND_COMMANDS))
    commands = [_for_driver(command) for batch in batches for command in batch.commands]
    answer = driver.ask("submit", commands=commands, batch=load.BATCH, in_flight=load.IN_FLIGHT)
    if errors := {result["error"] for result in answer["results"] if "error" in result}:
        raise RuntimeError(f"the client got {errors}")
    return float(len(commands) / answer["seconds"])


def _for_driver(command: trading_pb2.Command) -> dict[str, str]:
    """Convert a command to display units. Both assets have equal decimals, so prices stay."""
    if command.HasField("cancel"):
        return {
            "kind": "cancel",
            "account": command.cancel.account,
            "order_id": command.cancel.order_id,
        }
    place = command.place
    return {
        "kind": "place",
        "account": place.account,
        "order_id": place.order_id,
        "pair": f"{place.base_denom}/{place.quote_denom}",
        "side": "buy" if place.side == types_pb2.SIDE_BUY else "sell",
        "time_in_force": "ioc" if place.time_in_force == types_pb2.TIME_IN_FORCE_IOC else "gtc",
        "price": f"{Decimal(place.price):f}",
        "quantity": f"{Decimal(place.quantity).scaleb(-MARKET_MAKING.decimals):f}",
    }
