"""This load keeps trading through a fault, and keeps its own ledger to check the exchange with."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from math import ceil

import grpc

from crossbook_bus.partitioning import partition_of
from crossbook_common.v1 import types_pb2 as types
from crossbook_common.values.names import pair_name
from testbed.api import UNKNOWN_OUTCOME, Api, Book, fresh
from testbed.stack import eventually

# There is a trader on each settlement shard, and a pair on each matcher.
PARTITIONS = 4
RESERVE, RESERVE_DENOM = 10**7, "ucore"
FUNDS = 2**70
_CALL_SECONDS = 3
_LIFETIME_SECONDS = 240
_PAUSE_SECONDS = 0.05


def _one_for_each_shard(stem, shard_key=lambda name: name):
    names = {}
    while len(names) < PARTITIONS:
        name = fresh(stem)
        names[partition_of(shard_key(name), PARTITIONS)] = name
    return list(names.values())


class CheckedLoad:
    """This trades during its `with` block, through any of the gateways.

    At the end of the block, it checks the exchange against every response that it received.
    """

    def __init__(self, stack, *other_gateways):
        self.stack = stack
        targets = (stack.target, *other_gateways)
        self.gateways = [Api(target, stack.key, timeout=_CALL_SECONDS) for target in targets]
        self.api = Api(stack.target, stack.key)
        # The tally asset is only ever deposited, so an older balance of it is a smaller one.
        self.quote, self.tally = self.api.new_asset("quote"), self.api.new_asset("tally")
        self.bases = _one_for_each_shard("base", lambda base: pair_name(base, self.quote))
        for base in self.bases:
            self.api.CreateAsset(denom=base, decimals=6, unified_ref_amount="100")
        self.api.UpdateParams(params={"max_orders_per_denom": 10**6})
        self.traders = [_Trader(self, account) for account in _one_for_each_shard("trader")]
        self._avoided_until = dict.fromkeys(self.gateways, 0)
        self._finishing, self._failures = False, []
        self._give_up_at = time.monotonic() + _LIFETIME_SECONDS
        steps = [step for trader in self.traders for step in (trader.trade, trader.check_freshness)]
        self._threads = [threading.Thread(target=self._repeat, args=[step]) for step in steps]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        self.advance()
        return self

    def __exit__(self, kind, *_):
        self._finishing = True
        if kind is not None:
            self._give_up_at = 0
        for thread in self._threads:
            thread.join()
        if kind is None:
            self._raise_failures()
            self._check()
        for api in (self.api, *self.gateways):
            api.channel.close()

    def advance(self, rounds=3):
        """Wait until every trader has finished this many more rounds."""
        goals = {trader: trader.rounds + rounds for trader in self.traders}
        eventually(
            lambda: self._failures or all(one.rounds >= goal for one, goal in goals.items()),
            what="trading to go on",
        )
        self._raise_failures()

    def probe(self):
        """Send an order through each settlement shard and each matcher, and read the balances."""

        def order(trader, base):
            book = Book(self.api, base, self.quote)
            fields = book.order(trader.account, "sell", 1, 99, time_in_force="TIME_IN_FORCE_IOC")
            assert self.until_answered(lambda api: api.PlaceOrder(**fields)).order.sent == "0"
            trader.check_freshness()

        with ThreadPoolExecutor() as pool:
            list(pool.map(order, self.traders, self.bases))

    def until_answered(self, call):
        while (now := time.monotonic()) < self._give_up_at:
            healthy = [one for one in self.gateways if self._avoided_until[one] < now]
            gateway = random.choice(healthy or self.gateways)
            try:
                return call(gateway)
            except grpc.RpcError as error:
                if error.code() not in UNKNOWN_OUTCOME:
                    raise
                self._avoided_until[gateway] = time.monotonic() + _CALL_SECONDS
                time.sleep(_PAUSE_SECONDS)
        raise TimeoutError("the load has outlived its test")

    def _repeat(self, step):
        try:
            while not self._finishing:
                step()
                time.sleep(_PAUSE_SECONDS)
        except Exception as error:
            self._failures.append(error)

    def _raise_failures(self):
        if self._failures:
            raise self._failures[0]

    def _check(self):
        for trader in self.traders:
            trader.check_locks()
        self.stack.audit()
        for trader in self.traders:
            trader.cancel_everything()
        gains = [trader.check_balances() for trader in self.traders]
        assert all(any(gain.values()) for gain in gains), "every trader should have traded"
        for denom in (self.quote, *self.bases):
            assert sum(gain[denom] for gain in gains) == 0, f"{denom} was made or lost in trades"
        for base in self.bases:
            book = self.api.GetOrderBook(
                base_denom=base, quote_denom=self.quote, include_inverse=True
            )
            assert not book.bids and not book.asks, f"an order is orphaned on the book: {book}"


class _Trader:
    def __init__(self, load, account):
        self._load, self.account, self._random = load, account, random.Random(account)
        self.rounds = 0
        # These are the newest response about each order, and deposits less withdrawals.
        self._orders, self._paid_in = {}, Counter()
        for denom in (load.quote, load.tally, RESERVE_DENOM, *load.bases):
            load.api.deposit(account, denom, FUNDS)
            self._paid_in[denom] = FUNDS

    def trade(self):
        load, pick = self._load, self._random
        commands = [{"place": self._new_order(base)} for base in load.bases]
        for kind, terms in (("cancel", {}), ("modify", {"price": str(pick.randint(2, 6))})):
            if self._orders:
                order_id = pick.choice(list(self._orders)[-12:])
                commands.append({kind: {"account": self.account, "order_id": order_id, **terms}})
        results = load.until_answered(lambda api: api.submit(commands))
        for command, result in zip(commands, results, strict=True):
            if result.HasField("order"):
                self._note(result.order)
            else:
                late = (
                    types.REASON_NOT_FOUND if "modify" in command else types.REASON_GOOD_TIL_PASSED
                )
                assert result.rejection.reason == late, f"{command} got {result}"
        self._transfer("Withdraw", load.quote, -pick.randint(1, 99))
        self._transfer("Deposit", load.tally, 1)
        self.check_freshness()
        self.rounds += 1

    def _new_order(self, base):
        pick, pair = self._random, [base, self._load.quote]
        price = str(pick.randint(2, 6))
        if pick.random() < 0.25:
            pair, price = pair[::-1], pick.choice(["5e-1", "25e-2", "2e-1"])
        soon = {"good_til": {"block_time": {"seconds": int(time.time()) + 2}}}
        return {
            "account": self.account,
            "order_id": fresh("o"),
            "base_denom": pair[0],
            "quote_denom": pair[1],
            "side": pick.choice(["SIDE_BUY", "SIDE_SELL"]),
            "price": price,
            "quantity": str(pick.randint(10, 999)),
            **pick.choice([{}, {}, soon, {"time_in_force": "TIME_IN_FORCE_IOC"}]),
        }

    def _transfer(self, method, denom, change):
        coin = {"denom": denom, "amount": str(abs(change))}
        fields = {"account": self.account, "coin": coin, "reference": fresh("wire")}
        self._load.until_answered(lambda api: getattr(api, method)(**fields))
        self._paid_in[denom] += change

    def _note(self, order):
        before = self._orders.get(order.order_id, order)
        assert int(order.sent) >= int(before.sent), f"a fill was lost: {before} then {order}"
        assert before.status == types.ORDER_STATUS_OPEN or order == before, f"{before} then {order}"
        self._orders[order.order_id] = order

    def check_freshness(self):
        """Assert that no gateway shows a balance older than one that any gateway acknowledged."""
        tally = self._load.tally
        least = self._paid_in[tally]
        found = self._load.until_answered(lambda api: api.GetBalances(account=self.account))
        totals = {balance.denom: int(balance.total) for balance in found.balances}
        assert totals.keys() == self._paid_in.keys(), f"balances are missing: {totals}"
        assert least <= totals[tally] <= self._paid_in[tally] + 1, f"{least} became {totals[tally]}"

    def check_locks(self):
        """Assert that the locks match the open orders, rereading both if an order expired."""
        api = self._load.api
        while True:
            orders, balances = self._open_orders(), api.balances(self.account)
            if orders == self._open_orders():
                break
        needed = Counter({RESERVE_DENOM: RESERVE * len(orders)})
        for order in orders:
            assert order.order_id in self._orders, f"nobody was told of {order}"
            left = int(order.remaining_quantity)
            if order.side == types.SIDE_BUY:
                needed[order.quote_denom] += ceil(left * Fraction(order.price))
            else:
                needed[order.base_denom] += left
        assert Counter({denom: locked for denom, (_, locked) in balances.items()}) == needed

    def _open_orders(self):
        self._load.api.Sync()
        orders, token = [], ""
        while True:
            page = self._load.api.ListOrders(account=self.account, page_token=token)
            orders += page.orders
            if not (token := page.next_page_token):
                return orders

    def cancel_everything(self):
        """Cancel every order. A closed one is returned as it ended, so a lost one shows."""
        cancels = [{"cancel": {"account": self.account, "order_id": one}} for one in self._orders]
        for result in self._load.api.submit(cancels):
            assert result.HasField("order"), f"an answered order is lost: {result}"
            self._note(result.order)

    def check_balances(self):
        """Assert that the balances match the orders, and return the trading gains by denom."""
        gain = Counter()
        for order in self._orders.values():
            sent, received = int(order.sent), int(order.received)
            buy = order.side == types.SIDE_BUY
            gain[order.base_denom] += received if buy else -sent
            gain[order.quote_denom] += -sent if buy else received
            traded = int(order.quantity) - int(order.remaining_quantity)
            assert (received if buy else sent) == traded, f"a fill was doubled: {order}"
        assert self._load.api.balances(self.account) == {
            denom: (paid + gain[denom], 0) for denom, paid in self._paid_in.items()
        }
        return gain
