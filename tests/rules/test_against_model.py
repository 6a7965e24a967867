"""Compares the production shards with the model, on random traffic with tight funds.

CROSSBOOK_TEST_EXAMPLES sets how many exchanges each test runs. A failure prints its requests.
"""

import os
from collections import Counter
from copy import copy
from fractions import Fraction
from random import Random

from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from crossbook_common.domain.catalog import Feature
from crossbook_common.values.order_enums import STATUS_NAMES
from tests.model import exchange
from tests.rules.traffic import ACCOUNTS, ADMIN, DECIMALS, DENOMS, Traffic, scenarios
from tests.support.cluster import Cluster

EXAMPLES = int(os.environ.get("CROSSBOOK_TEST_EXAMPLES", "40"))
# A run that never meets one of these proves nothing about it.
OUTCOMES = {
    "place": "open filled unfilled canceled INSUFFICIENT_FUNDS WHITELIST_LIMIT TOO_MANY_ORDERS "
    "WOULD_TAKE PRICE_TICK QUANTITY_STEP TRADING_RESTRICTED GOOD_TIL_PASSED ALREADY_EXISTS "
    "waiting WOULD_TRIGGER INVALID_INPUT",
    "modify": "open filled unfilled INSUFFICIENT_FUNDS PRICE_TICK INVALID_INPUT NOT_FOUND "
    "TRADING_RESTRICTED WOULD_TAKE",
    "cancel": "canceled NOT_FOUND",
    "deposit": "done WHITELIST_LIMIT INVALID_INPUT ALREADY_EXISTS",
    "withdraw": "done INSUFFICIENT_FUNDS",
    "clawback": "done INSUFFICIENT_FUNDS",
    "pay": "done INSUFFICIENT_FUNDS WHITELIST_LIMIT ALREADY_EXISTS",
    "update_market": "done NOT_FOUND",
    "amount": "filled unfilled canceled",
    "iceberg": "open filled",
    "stop": "open filled unfilled",
    "event": "cascade band refill misfit closing Resume",
}


class Trial:
    """Sends the same requests to the production shards and to the model."""

    def __init__(self, scenario, seed):
        self.random, self.outcomes = Random(seed), Counter()
        self.cluster = Cluster(slice_of_work=scenario.slice_of_work)
        self.model = exchange.Model({}, now=self.cluster.now)
        self.traffic = Traffic(scenario, self.model, self.random)
        self._pending_calls = []
        for denom in DENOMS:
            listed = denom in scenario.whitelisted
            self.model.assets[denom] = exchange.Asset(DECIMALS, admin=ADMIN, whitelisting=listed)
            features = [Feature.WHITELISTING] if listed else []
            self.cluster.create_asset(denom, DECIMALS, admin=ADMIN, features=features)
        for request in self.traffic.opening():
            self.send(request)
            self.cluster.settle()
        self.compare()

    def send(self, request):
        note(str(request))
        name, *arguments = request
        try:
            expected = copy(getattr(self.model, name)(*arguments))
        except exchange.Refused as refusal:
            expected = refusal
        if call := getattr(self.cluster, name)(*arguments):
            self._pending_calls.append((request, call, expected))

    def deliver(self, limit=10**6):
        """Deliver messages in random order, with checkpoints and restores at random points."""
        cluster, random = self.cluster, self.random
        link = None
        while cluster.links and (limit := limit - 1) >= 0:
            if link not in cluster.links or random.random() < 0.4:
                link = random.choice(list(cluster.links))
            cluster.deliver(link)
            if (chance := random.random()) < 0.02:
                cluster.restore_twin(link[1])
            elif chance < 0.04:
                cluster.checkpoint(link[1])

    def compare(self):
        self.deliver()
        for request, call, expected in self._pending_calls:
            found, outcome = self.cluster.answer(call), "done"
            if isinstance(expected, exchange.Refused):
                assert isinstance(found, str), (request, expected.reasons)
                assert (outcome := found) in expected.reasons, request
            elif isinstance(expected, exchange.Order):
                assert not isinstance(found, str), (request, self.cluster.replies[call].message)
                outcome = STATUS_NAMES[found.status]
                assert _of_engine(found) == _of_model(expected), request
            elif expected is not None:
                assert found == expected, request
            else:
                assert not (isinstance(found, str) and found.isupper()), request
            self.outcomes.update((name, outcome) for name in _names(*request))
        self._pending_calls.clear()
        assert self.cluster.balances() == self._balances()
        assert self.cluster.audit().open_orders == len(self.model.open_orders())
        assert self.cluster.shown() == {
            (order.terms.account, order.terms.order_id): order.shown
            for order in self.model.open_orders()
            if order.status == "open"
        }

    def compare_orders(self):
        """Compare every order, since no reply shows how a stop or a maker has ended."""
        self.compare()
        found = {name: _of_engine(self.cluster.find(*name)) for name in self.model.orders}
        assert found == {name: _of_model(order) for name, order in self.model.orders.items()}

    def maybe_cascade(self, chance, account):
        for request in self.traffic.cascade(account) if self.random.random() < chance else ():
            self.send(request)

    def maybe_resume(self, chance):
        for request in self.traffic.resume_trading() if self.random.random() < chance else ():
            self.send(request)

    def _balances(self):
        of = self.model
        keys = [(account, denom) for account in (*ACCOUNTS, "fees") for denom in DENOMS]
        figures = {k: (of.totals[k], of.locked(*k), of.frozen[k], of.expected(*k)) for k in keys}
        return {key: found for key, found in figures.items() if any(found)}

    def finish(self):
        self.deliver()
        assert all(call in self.cluster.replies for _, call, _ in self._pending_calls)
        self.cluster.audit()
        for address in self.cluster.shards:
            self.cluster.restore_twin(address)
        for events in self.cluster.events.values():
            check_fills(events)
        self.outcomes += self.model.seen
        self.outcomes["event", "Resume"] += self.cluster.traffic["Resume"]


def _names(name, first=None, *_):
    """Return the names under which a request's outcome is counted."""
    if name != "place" or not (first.quote_quantity or first.display_quantity):
        return [name]
    return [name, "amount" if first.quote_quantity else "iceberg"]


def _of_engine(order):
    return STATUS_NAMES[order.status], order.price.fraction() or None, *_figures(order)


def _of_model(order):
    return order.status, order.price, *_figures(order)


def _figures(order):
    return order.quantity, order.locked, order.sent, order.received, order.fee


def check_fills(events):
    """No leg is zero, a maker gets exactly its price, and a taker at least its own."""
    for kind, account, order_id, _, _, side, price, _, _, *legs in events:
        if kind == "OrderPlaced":
            taker, taker_side, limit = (account, order_id), side, price and Fraction(price)
        elif kind == "OrderReduced" and (account, order_id) != taker:
            sent, received = map(int, legs[:2])
            assert sent > 0 and received > 0
            rate = Fraction(sent, received)
            assert Fraction(price) == (rate if side == "buy" else 1 / rate)
            assert not limit or (1 / rate <= limit if taker_side == "buy" else rate >= limit)


def on_many_exchanges(play):
    """Run `play` on many random exchanges, and return the outcomes that occurred."""
    outcomes = Counter()

    @settings(max_examples=EXAMPLES, phases=[Phase.generate], report_multiple_bugs=False)
    @given(scenarios, st.integers(0, 2**64))
    def run(scenario, seed):
        trial = Trial(scenario, f"{scenario.funds} {scenario.scale} {scenario.reserve} {seed}")
        play(trial, trial.traffic, trial.random)
        trial.finish()
        outcomes.update(trial.outcomes)

    run()
    return outcomes


def unmet(outcomes, *requests):
    wanted = {(name, outcome) for name in requests for outcome in OUTCOMES[name].split()}
    return wanted - (+outcomes).keys()


def test_requests_one_by_one_do_what_the_model_does():
    def play(trial, traffic, random):
        for _ in range(100):
            make = traffic.command if random.random() < 0.75 else traffic.other
            trial.send(make(random.choice(ACCOUNTS)))
            trial.compare()
            trial.maybe_resume(0.2)
            trial.deliver()
            trial.maybe_cascade(0.02, random.choice(ACCOUNTS))
            trial.deliver()
        trial.compare_orders()

    assert not unmet(on_many_exchanges(play), *OUTCOMES)


def test_pipelined_commands_act_as_if_each_followed_the_other():
    def play(trial, traffic, random):
        for _ in range(18):
            account = random.choice(ACCOUNTS)
            trial.maybe_cascade(0.15, account)
            for _ in range(random.randint(2, 10)):
                trial.send(traffic.command(account))
                trial.deliver(random.choice([0, 0, 0, 3]))
            trial.compare()
            trial.maybe_resume(0.8)
            trial.deliver()
            trial.send(traffic.other(random.choice(ACCOUNTS)))
            trial.compare()
        trial.compare_orders()

    assert not unmet(on_many_exchanges(play), "place", "modify", "cancel", "stop", "event")


def test_racing_requests_are_all_answered_and_lose_nothing():
    """With no one order of events there is no model to compare with, only the invariants."""

    def play(trial, traffic, random):
        for _ in range(150):
            make = traffic.command if random.random() < 0.75 else traffic.other
            trial.send(make(random.choice(ACCOUNTS)))
            trial.maybe_resume(0.2)
            trial.maybe_cascade(0.03, random.choice(ACCOUNTS))
            trial.deliver(random.randint(0, 8))

    assert on_many_exchanges(play)["event", "Resume"]
