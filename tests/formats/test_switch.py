"""An exchange switches from format 1 to the newest, in the shards and with `crossbook upgrade`."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import orjson
import pytest
from redis import Redis

import crossbook
from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.formats import FORMAT_1, NEWEST
from crossbook_bus.topology import GENESIS_LOG, Topology
from crossbook_common.domain.catalog import Feature, LotMarket
from crossbook_common.sharding import ROLES
from testbed.api import Api, Book
from testbed.stack import SERVICES, Stack, eventually
from testbed.web import HttpClient, HttpMarket
from tests.support.funded_cluster import FundedCluster
from tests.support.log import records
from tests.support.relay import Relay
from tests.support.rpc import refused
from tests.support.streams import StreamedBook
from tests.support.web import refusal


def test_what_was_queued_or_referenced_carries_over():
    cluster = FundedCluster(format=FORMAT_1)
    cluster.create_asset("ccc", admin="mint", features=[Feature.CLAWBACK])
    cluster.answer(cluster.deposit("ann", "ccc", 100, "in"))
    cluster.answer(cluster.clawback("ann", "ccc", 10, "claw"))
    assert cluster.answer(cluster.withdraw("ann", "aaa", 1, "claw")) == "ALREADY_EXISTS"
    cluster.trade("ann sell 1 aaa/bbb 9")
    cluster.order("ann buy 1 aaa/ccc"), cluster.order("ann buy 1 aaa/ccc")
    queued, behind = cluster.cancel_all("ann", []), cluster.order("ann sell 1 aaa/bbb 8")
    cluster.settle(down="matcher")
    cluster.restore_all()

    cluster.upgrade()

    assert (cluster.answer(queued), cluster.outcome(behind)) == (1, ("open", 0, 0))
    assert cluster.answer(cluster.clawback("ann", "ccc", 10, "claw")) is True
    assert cluster.answer(cluster.withdraw("ann", "aaa", 1, "claw"))[0] == "999"
    assert cluster.audit().open_orders == 1 and cluster.balances()["mint", "ccc"][0] == 10
    cluster.restore_all()


def test_fees_carry_from_the_switch_on():
    cluster = FundedCluster(format=FORMAT_1)
    cluster.answer(cluster.set_fees("aaa", "bbb", 0, 2500))
    cluster.trade("ann sell 100 aaa/bbb 1")

    def fees_of_four():
        return [cluster.answer(cluster.order("bob buy 1 aaa/bbb 1")).fee for _ in range(4)]

    assert fees_of_four() == [0, 0, 0, 0]
    cluster.upgrade()
    assert fees_of_four() == [0, 0, 0, 1]


def test_off_grid_orders_outlive_the_switch_but_not_the_next_grid():
    cluster = FundedCluster(format=FORMAT_1)
    cluster.create_asset("ccc", decimals=1)
    cluster.answer(cluster.deposit("ann", "ccc", 100, "in"))
    cluster.trade("ann sell 3 ccc/bbb 1", order_id="odd")
    cluster.trade("ann sell 20 ccc/bbb 1")
    cluster.trade("ann sell 15 ccc/bbb 2", order_id="left")
    cluster.answer(cluster.open_market(market := LotMarket("ccc", "bbb", 10, 1, "1")))
    cluster.upgrade()
    assert cluster.audit().open_orders == 3

    # The first maker leaves it wanting 7, which is no whole step.
    outcome = cluster.trade("bob buy 10 ccc/bbb 1", market=True, time_in_force="IOC")
    assert outcome == ("filled", 10, 10)
    cluster.answer(cluster.update_market("ccc", "bbb", lots=market))
    assert (cluster.audit().open_orders, cluster.statuses("ann", "left")) == (0, ["canceled"])


def test_what_closed_before_the_switch_is_listed_and_has_no_times():
    cluster = FundedCluster(format=FORMAT_1, closed_order_history=3)
    cluster.trade("ann sell 1 aaa/bbb 9", order_id="rests")
    for name in "abcd":
        cluster.trade("ann sell 1 aaa/bbb", order_id=name)
    cluster.upgrade()
    assert (cluster.audit().open_orders, cluster.listed_as_closed("ann")) == (1, ["b", "c", "d"])

    cluster.now = 77
    canceled = cluster.answer(cluster.cancel("ann", "rests"))
    new = cluster.answer(cluster.order("ann buy 1 aaa/bbb"))

    times = [(one.created, one.updated) for one in (cluster.find("ann", "d"), canceled, new)]
    assert times == [(0, 0), (0, 77), (77, 77)]
    assert cluster.listed_as_closed("ann") == ["d", "rests", new.terms.order_id]
    cluster.restore_all()


def formats_in(stack, *topics):
    found = (record for topic in topics for log in records(stack, topic, 1) for record in log)
    return {orjson.loads(record)["format"] for record in found}


async def create_in_format_1(stack):
    log = KafkaLog(KafkaSettings(stack.env["CROSSBOOK_KAFKA"], stack.namespace))
    await log.create(Topology("old", 1, ROLES, NEWEST, NEWEST).topics())
    await log.append([(GENESIS_LOG, b'{"format":1,"exchange_id":"old","partitions":1}')])
    await log.close()


@pytest.mark.slow
def test_new_processes_keep_to_format_1_until_the_operator_switches(tmp_path):
    with Stack("kafka", tmp_path) as stack:
        stack.start_servers()
        asyncio.run(create_in_format_1(stack))
        stack.run("init").check_returncode()
        stack.await_ready(*map(stack.start, SERVICES))
        api = Api(stack.target, stack.key)
        api.lift_limits()
        book, soon = Book(api), {"seconds": int(time.time()) + 3600}
        ann, inboxes = book.trader(), ("registry", "expiry", "settlement", "matcher")
        seen = StreamedBook(api, **book.names)
        book.sell(ann, 1, 5)
        assert seen.catch_up() == [[], [("5", "1", 1)]]

        coin = {"denom": book.base, "amount": "1"}
        for too_new in (
            lambda: book.sell(ann, 1, 5, deadline=soon),
            lambda: book.sell(ann, 1, 5, stop_price="4"),
            lambda: book.sell(ann, 2, 5, display_quantity="1"),
            lambda: api.UpdateParams(params={"halted": True}),
            lambda: api.UpdateMarket(**book.names, price_band_bps=1),
            lambda: api.Transfer(account=ann, to_account="bob", coin=coin, reference="r"),
            lambda: api.CreateApiKey(account=ann, label="bot"),
            lambda: api.ListClosedOrders(account=ann),
            lambda: api.GetStatement(account=ann),
        ):
            with refused("UPGRADE_NEEDED", "crossbook upgrade"):
                too_new()
        with Relay(stack.target) as relay:
            relay.lose("Submit", {0})
            with (
                crossbook.Client(relay.address, stack.key, account=ann) as client,
                pytest.raises(crossbook.OutcomeUnknown, match="cannot check a repeat"),
            ):
                client.sell((book.base, book.quote), 1, 5)
            assert len(relay.requests["Submit"]) == 1
        with Redis.from_url(stack.env["CROSSBOOK_REDIS"]) as redis, ThreadPoolExecutor() as pool:
            upgrading = pool.submit(stack.run, "upgrade", "--wait", 0)

            def renew_an_old_lease():
                soon = (time.time() + 5.5) * 1000
                redis.zadd(f"{stack.namespace}:lease:matcher", {"0123abcd": soon})
                return upgrading.done()

            eventually(renew_an_old_lease)
        early = upgrading.result()
        assert (early.returncode, "still runs matcher" in early.stderr) == (1, True)
        assert formats_in(stack, *inboxes, "replies") == {1}
        assert records(stack, "feed", 4) == [[]] * 4

        assert stack.run("upgrade").stdout == f"exchange old is now on format {NEWEST.version}\n"
        assert book.sell(ann, 1, 5, deadline=soon).locked == "1"
        assert seen.catch_up() == [[], [("5", "1000002", 3)]] and any(records(stack, "feed", 4))
        assert (
            stack.run("upgrade").stdout == f"exchange old was already on format {NEWEST.version}\n"
        )
        assert all(formats_in(stack, topic) == {1, NEWEST.version} for topic in inboxes)
        assert formats_in(stack, "events") == {1}
        stack.audit()


@pytest.mark.slow
def test_binances_api_shows_a_format_1_exchange_and_trades_once_it_is_switched(tmp_path):
    with Stack("kafka", tmp_path) as stack:
        stack.with_http().start_servers()
        asyncio.run(create_in_format_1(stack))
        stack.run("init").check_returncode()
        stack.await_ready(*map(stack.start, SERVICES))
        api = Api(stack.target, stack.key)
        api.lift_limits()
        assert HttpClient(stack.http_port()).get("exchangeInfo")["symbols"] == []
        market = HttpMarket(api, stack.http_port())
        trader = market.trader()

        assert market.public.get("depth", symbol=market.symbol)["bids"] == []
        _, code, why = refusal(market.buy, trader, "1", "5")
        assert code == -1020 and "crossbook upgrade" in why
        stack.run("upgrade").check_returncode()
        assert market.buy(trader, "1", "5")["status"] == "NEW"
