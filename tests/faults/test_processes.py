"""Services are killed, stopped and frozen while they trade."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.api import Api, Book
from testbed.stack import NEVER_SECONDS, SERVICES, eventually, free_port
from tests.support.load import PARTITIONS, CheckedLoad

pytestmark = pytest.mark.slow

SHARDS = {"settlement": PARTITIONS + 1, "matcher": PARTITIONS, "expiry": 1}


def hosts(stack):
    return ["up"] * 3 if stack.kind == "embedded" else SERVICES


def start_second_replicas(cluster):
    """Start a second replica of each service, and return the second gateway's address."""
    address = f"127.0.0.1:{free_port()}"
    cluster.await_ready(*[cluster.start(one, f"{one}-2", listen=address) for one in SERVICES])
    for service, count in SHARDS.items():
        await_even_spread(cluster, [service, f"{service}-2"], count)
    return address


def await_even_spread(cluster, replicas, count):
    def even():
        shares = [cluster.shards_of(name) for name in replicas]
        sizes = [len(share) for share in shares]
        return sum(sizes) == len(set().union(*shares)) == count and max(sizes) - min(sizes) <= 1

    eventually(even, what=f"{replicas} to share {count} shards")


def test_sigkill_of_each_service_loses_and_doubles_nothing(stack):
    with CheckedLoad(stack.start_all()) as load:
        for name in hosts(stack):
            stack.restart(name)
            load.advance()

        together = set(hosts(stack))
        for name in together:
            stack.kill(name)
        for name in together:
            stack.start_again(name)
        load.advance()


def test_sigterm_under_trading_exits_cleanly(stack):
    with CheckedLoad(stack.start_all()) as load:
        for name in hosts(stack):
            stack.terminate(name)
            stack.start_again(name)
            stack.await_ready(name)
            load.advance()


def test_sigterm_answers_the_calls_in_flight(cluster):
    cluster.start_all()
    api = Api(cluster.target, cluster.key)
    api.lift_limits()
    book = Book(api)
    ann = book.trader()
    cluster.send_signal("matcher", signal.SIGSTOP)
    with ThreadPoolExecutor() as calls:
        unary = calls.submit(book.sell, ann, 5, 2)
        batch = calls.submit(api.submit, [{"place": book.order(ann, "sell", 7, 2)}])
        eventually(lambda: cluster.metric("gateway", "crossbook_unanswered_commands") == 2)

        cluster.send_signal("gateway", signal.SIGTERM)
        eventually(lambda: cluster.get("gateway", "/readyz") == (503, "stopping\n"))
        # Wait for longer than a gateway takes to end its idle streams.
        time.sleep(1.5)
        cluster.send_signal("matcher", signal.SIGCONT)

        assert (unary.result().locked, batch.result()[0].order.locked) == ("5", "7")
    assert cluster.await_exit("gateway") == (0, "")


def test_a_frozen_replica_is_replaced_within_10_s_and_does_no_harm_when_thawed(cluster):
    with CheckedLoad(cluster.start_all(), start_second_replicas(cluster)) as load:
        for service in SERVICES:
            replicas = [service, f"{service}-2"]
            frozen, other = sorted(replicas, key=lambda name: not cluster.shards_of(name))
            height = cluster.metric(frozen, "crossbook_block_height")

            cluster.send_signal(frozen, signal.SIGSTOP)
            began = time.monotonic()
            if service == "expiry":
                eventually(lambda: cluster.metric(other, "crossbook_block_height") > height + 1)  # noqa: B023
            # The first round may have been answered before the freeze.
            load.advance(2)
            pause = time.monotonic() - began
            print(f"trading resumed {pause:.1f} s after {frozen} froze")
            assert pause < 10

            cluster.send_signal(frozen, signal.SIGCONT)
            load.advance()
            if service in SHARDS:
                await_even_spread(cluster, replicas, SHARDS[service])


def test_each_gateway_shows_at_once_what_the_other_answered(cluster):
    address = f"127.0.0.1:{free_port()}"
    cluster.configure(checkpoint_interval=NEVER_SECONDS)
    cluster.start_all().await_ready(cluster.start("gateway", "gateway-2", listen=address))
    one, other = Api(cluster.target, cluster.key), Api(address, cluster.key)
    one.lift_limits()

    for writer, reader in [(one, other), (other, one)] * 3:
        book = Book(writer)
        ann = book.trader(funds=100)
        order = book.sell(ann, 7, 2)

        assert reader.GetOrder(account=ann, order_id=order.order_id).order == order
        assert [one.locked for one in reader.GetBalances(account=ann).balances] == ["7", "0"]
        assert [level.quantity for level in reader.GetOrderBook(**book.names).asks] == ["7"]


def test_shards_spread_evenly_as_replicas_come_and_go(cluster):
    with CheckedLoad(cluster.start_all()) as load:
        replicas = ["matcher", *(cluster.start("matcher", f"matcher-{n}") for n in (2, 3))]
        await_even_spread(cluster, replicas, PARTITIONS)

        for leave in (cluster.terminate, cluster.kill):
            load.advance()
            leave(replicas.pop(0))
            await_even_spread(cluster, replicas, PARTITIONS)
        load.advance()
