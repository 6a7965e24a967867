"""Measures the cost of syncing every write on one Kafka broker, as docker-compose.yml does."""

from contextlib import ExitStack
from statistics import median

from bench.harness import report
from bench.harness.exchange import Exchange, running
from bench.harness.throughput import ROUNDS, each_in_ms, next_places
from bench.harness.workloads import MARKET_MAKING
from testbed.kafka.broker import running_broker
from testbed.kafka.jars import MissingPrerequisite

_ROUND_COMMANDS = 40_000


def measure() -> None:
    report.heading("One Apache Kafka broker that syncs every write, vs one that does not")
    try:
        with ExitStack() as held:
            exchanges = [
                held.enter_context(running("kafka", MARKET_MAKING, kafka=address))
                for settings in ({"log.flush.interval.messages": 1}, {})
                for address in [held.enter_context(running_broker(settings))]
            ]
            # The first round warms the brokers up.
            _, *rounds = [[_round(one) for one in exchanges] for _ in range(1 + ROUNDS)]
    except MissingPrerequisite as missing:
        report.line("not measured", str(missing))
        return
    for at, (label, unit) in enumerate([("Submit (a)", "/s"), ("One PlaceOrder", "ms")]):
        synced, plain = (median(one[side][at] for one in rounds) for side in (0, 1))
        report.compare(label, synced, plain, unit, None)


def _round(exchange: Exchange) -> tuple[float, float]:
    rate = exchange.submit(exchange.next_batches(_ROUND_COMMANDS)).rate()
    exchange.api.Sync()
    return rate, median(each_in_ms(exchange.api, next_places(exchange)))
