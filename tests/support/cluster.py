"""This module runs the production shards in one thread, with no server and no clock.

Each link from a sender to an inbox is a queue of sealed records, and the test decides which link
delivers next. Requests have the names and arguments of the model's, and return a call number.
"""

from base64 import b64encode
from collections import Counter, defaultdict, deque
from dataclasses import asdict
from itertools import count

import orjson

from crossbook_app.audit.checks import check
from crossbook_bus.envelope import (
    ANONYMOUS,
    RecordHeader,
    decode_record,
    empty_record,
    encode_records,
    received,
)
from crossbook_bus.formats import FORMAT_1, NEWEST
from crossbook_bus.row_keys import METADATA
from crossbook_bus.shard import Shard, parse_shard_metadata
from crossbook_bus.topology import EVENTS, REPLIES, Topology
from crossbook_common.domain import catalog
from crossbook_common.domain.grid import normalized
from crossbook_common.domain.order_rules import check_kind
from crossbook_common.records import messages
from crossbook_common.records.orders import Terms
from crossbook_common.records.request_context import RequestContext
from crossbook_common.sharding import EXPIRY_SHARD, REGISTRY_SHARD, ROLES, settlement_of
from crossbook_common.values.errors import Reason
from crossbook_common.values.order_enums import SelfTrade, TimeInForce
from crossbook_common.values.price import parse_price
from crossbook_expiry.core import Expiry
from crossbook_matcher.backlog import SLICE
from crossbook_matcher.core import Matcher
from crossbook_settlement.core import Settlement
from crossbook_settlement.ledger.balances import Account
from crossbook_settlement.registry.core import Registry

CORES = {"registry": Registry, "expiry": Expiry, "settlement": Settlement, "matcher": Matcher}
GATEWAY = "gateway-test"
STREAM = 1


class Cluster:
    def __init__(self, partitions=3, format=NEWEST, slice_of_work=SLICE):
        self._slice = slice_of_work
        self.topology = Topology("test", partitions, ROLES, format, format)
        self.shards = {address: self._new_shard(address) for address in self.topology.shards()}
        # These are the format that the gateway writes, and the fields of its RequestContext.
        self.format, self.context = format, {"until": 2**62, "rate": 0}
        # These count the messages between shards by kind, and the commands charged by call.
        self.traffic, self.charged = Counter(), Counter()
        self.now = 1
        self.links = {}
        self.replies = {}
        # These hold each matcher's events and notices, as rows.
        self.events, self.notices = defaultdict(list), defaultdict(list)
        # These are the rows that the checkpoints so far add up to.
        self.stores = defaultdict(dict)
        # A twin is a shard restored from a checkpoint, and then fed the same records as its
        # original. Unlike the original, it parses every record, takes its feed update after each,
        # and keeps every order cold.
        self._twins = {}
        self._calls, self._numbers = count(1), defaultdict(count)

    def _new_shard(self, address, metadata=None):
        core = CORES[address.topic](self.topology, address.partition)
        if isinstance(core, Matcher):
            core.backlogs.slice = self._slice
        return Shard(address, core, metadata)

    # Delivery

    def send(self, address, make):
        call = next(self._calls)
        request = make(call)
        if self.format != FORMAT_1:
            request = messages.Timed(request, RequestContext(**self.context))
        self._queue(GATEWAY, address, next(self._numbers[address]), request, self.format)
        return call

    def upgrade(self):
        self.format = NEWEST
        for address in self.shards:
            self.links.setdefault((ANONYMOUS, address), deque()).append(
                empty_record(address, RecordHeader(0, NEWEST))[1]
            )

    def _queue(self, sender, address, number, message, format):
        """Queue each message as its own record, so that anything can come between any two."""
        header = RecordHeader(self.now, format, True)
        records = encode_records(str(address), sender, number, header, [message], is_local=True)
        self.links.setdefault((sender, address), deque()).extend(records)

    def deliver(self, link):
        record, (_, address) = self.links[link].popleft(), link
        if not self.links[link]:
            del self.links[link]
        self.shards[address].apply(record)
        output = self.shards[address].take_output(self.now, is_single_process=True)
        if twin := self._twins.get(address):
            twin.apply(bytes(record))
            assert sorted(twin.take_output(self.now, is_single_process=True)) == sorted(output)
            twin.take_feed_changes()
        for to, sealed in output:
            envelope, shared = decode_record(sealed), received(sealed).messages
            if to.topic == EVENTS and not envelope.rows:
                self.notices[to.partition] += [row[1:] for row in orjson.loads(sealed)["notices"]]
            for number, row in enumerate(envelope.rows, envelope.number):
                if to.topic == EVENTS:
                    self.events[to.partition].append(row)
                elif to.topic == REPLIES:
                    reply = messages.parse(row)
                    if isinstance(reply, messages.Charge):
                        self.charged[reply.call] += reply.commands
                        continue
                    assert self.replies.setdefault(reply.call, reply) is reply, "answered twice"
                else:
                    self.traffic[row[0]] += 1
                    message = shared[number - envelope.number] if shared else messages.parse(row)
                    self._queue(envelope.sender, to, number, message, envelope.header.format)

    def settle(self, down=None):
        """Deliver until all is quiet, except to the shards of the role `down`."""
        while link := next((link for link in self.links if link[1].topic != down), None):
            self.deliver(link)

    def run_until(self, condition):
        """Deliver one message from each link in rotation, until the condition holds."""
        while not condition():
            assert self.links, "all is quiet, and it has not happened"
            link = next(iter(self.links))
            self.links[link] = self.links.pop(link)
            self.deliver(link)

    def link_with(self, kind, role):
        """Return a link whose next message is of this kind and goes to this role, or None."""
        for link, records in self.links.items():
            if link[1].topic == role and [row[0] for row in decode_record(records[0]).rows] == [
                kind
            ]:
                return link
        return None

    def void(self, kind, role):
        """Void the next such message, as the operator would."""
        self.run_until(lambda: self.link_with(kind, role))
        link = self.link_with(kind, role)
        envelope = decode_record(self.links[link][0])
        for shard in filter(None, (self.shards[link[1]], self._twins.get(link[1]))):
            shard.voided.add((envelope.sender, envelope.number))
        self.deliver(link)

    def answer(self, call):
        """Deliver everything, and return the Order, the Reason's name, or the reply's value."""
        self.settle()
        reply = self.replies[call]
        if isinstance(reply, messages.Rejection):
            return Reason(reply.reason).name
        if isinstance(reply, messages.OrderReply):
            return reply.order
        return reply.value

    # Checkpoints

    def checkpoint(self, address):
        """Take a checkpoint, and assert that it equals the state of the shard and its twin."""
        shard, before = self.shards[address], self.stores[address]
        for each in filter(None, (self._twins.get(address), shard)):
            rows = before | each.take_changes()
            self.stores[address] = {key: row for key, row in rows.items() if row is not None}
            assert self.stores[address] == shard.dump()

    def restore_twin(self, address):
        self.checkpoint(address)
        rows = dict(self.stores[address])
        twin = self._new_shard(
            address, parse_shard_metadata(rows.pop(METADATA), address, self.topology)
        )
        if isinstance(twin.core, Settlement):
            twin.core.orders.max_hot = twin.core.orders.cold.max_uncompressed = 0
        for key in sorted(rows):
            twin.core.restore(key, rows[key])
        twin.core.restored()
        assert twin.dump() == self.stores[address]
        self._twins[address] = twin

    def audit(self):
        self.settle()
        report = check(shard.core for shard in self.shards.values())
        assert report.discrepancies == []
        return report

    def balances(self):
        """Return (total, locked, frozen, expected) by (account, denom), unless all are zero."""
        figures = {
            (name, denom): (held.total, held.locked, held.frozen, held.expected)
            for address in self.topology.shards("settlement")
            for name, account in self.shards[address].core.ledger.accounts.items()
            for denom, held in account.balances.items()
        }
        return {key: found for key, found in figures.items() if any(found)}

    def settlement(self, account):
        return self.shards[settlement_of(self.topology, account)].core

    def find(self, account, order_id):
        """Return the order as settlement has it, whether it is open or closed."""
        orders, owner = self.settlement(account).orders, Account(account)
        owner = self.settlement(account).ledger.accounts.get(account, owner)
        live = orders.find(owner, order_id)
        return live.order if live else orders.find_closed(owner, order_id)

    def shown(self):
        """Return the visible quantity of each order on a book, by (account, id)."""
        return {
            (order.account, order.order_id): order.remaining
            for address in self.topology.shards("matcher")
            for order in self.shards[address].core.books.orders.values()
        }

    # The catalog

    def _change(self, kind, *fields):
        return self.send(REGISTRY_SHARD, lambda call: kind(call, *fields))

    def create_asset(self, denom, decimals=0, extension=b"", **fields):
        """Create an asset whose step is 1. A pair of them has a tick of 1e-6."""
        if extension:
            fields["features"] = [catalog.Feature.EXTENSION]
        asset = catalog.Asset(denom, decimals, unified_ref_amount="100", **fields)
        return self._change(messages.CreateAsset, asdict(asset), b64encode(extension).decode())

    def update_asset(self, denom, changes):
        return self._change(messages.UpdateAsset, denom, changes)

    def update_params(self, changes):
        return self._change(messages.UpdateParams, changes)

    def open_market(self, market):
        return self._change(messages.OpenMarket, asdict(market))

    def update_market(self, base, quote, state=None, band_bps=None, reference=None, lots=None):
        status = {"state": state and catalog.MarketState[state], "band_bps": band_bps}
        changes = {name: value for name, value in status.items() if value is not None}
        fields = (changes, _price(reference).text, asdict(lots) if lots else {})
        return self._change(messages.UpdateMarket, base, quote, *fields)

    def set_fees(self, base, quote, maker_bps, taker_bps):
        return self._change(messages.SetFees, base, quote, maker_bps, taker_bps)

    def open_block(self, now, clock="first", error=0):
        self.now = now
        height = self.shards[EXPIRY_SHARD].core.height + 1
        old = self.format == FORMAT_1
        tick = messages.Tick(height) if old else messages.TimedTick(height, clock, now - error)
        self._queue(ANONYMOUS, EXPIRY_SHARD, 0, tick, self.format)

    # An account's requests

    def _ask(self, account, make):
        return self.send(settlement_of(self.topology, account), make)

    def deposit(self, *transfer):
        return self.send(REGISTRY_SHARD, _transfer(messages.DEPOSIT, *transfer))

    def withdraw(self, account, *rest):
        return self._ask(account, _transfer(messages.WITHDRAWAL, account, *rest))

    def clawback(self, account, *rest):
        return self._ask(account, _transfer(messages.CLAWBACK, account, *rest))

    def pay(self, account, denom, amount, reference, payee):
        fields = (messages.PAYMENT, account, denom, amount, reference, False, payee)
        return self._ask(account, _transfer(*fields))

    def set_frozen(self, account, denom, amount):
        return self._ask(account, _control(account, denom, True, amount))

    def set_limit(self, account, denom, amount):
        return self._ask(account, _control(account, denom, False, amount))

    def place(self, terms):
        placed = Terms(
            terms.account, terms.order_id, terms.base, terms.quote, terms.side == "buy",
            terms.market, TimeInForce[terms.time_in_force], _price(terms.price), terms.quantity,
            terms.good_til_height, terms.good_til_time, SelfTrade[terms.self_trade],
        )  # fmt: skip
        placed.stop_price, placed.quote_quantity = _price(terms.stop_price), terms.quote_quantity
        placed.display_quantity = terms.display_quantity
        check_kind(placed)
        return self._ask(terms.account, lambda call: messages.Place(call, STREAM, placed))

    def cancel(self, account, order_id, stream=STREAM):
        return self._ask(account, lambda call: messages.Cancel(call, stream, account, order_id))

    def arm_switch(self, account, nanoseconds):
        return self.send(EXPIRY_SHARD, lambda call: messages.ArmSwitch(call, account, nanoseconds))

    def cancel_all(self, account, denoms):
        return self._ask(account, lambda call: messages.CancelAll(call, account, denoms))

    def modify(self, account, order_id, price, quantity):
        change = (account, order_id, _price(price), quantity)
        return self._ask(account, lambda call: messages.Modify(call, STREAM, *change))


def _transfer(kind, *transfer):
    return lambda call: messages.Transfer(call, GATEWAY, kind, *transfer)


def _control(account, denom, freeze, amount):
    return lambda call: messages.SetControl(call, account, denom, freeze, amount)


def _price(value):
    return parse_price(normalized(value) if value else "")
