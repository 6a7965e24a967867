"""This check compares every trade with the halts, states and bands that its matcher had by then."""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

import orjson

from crossbook_bus.envelope import Envelope, decode_record
from crossbook_bus.shard import Shard
from crossbook_bus.topology import EVENTS
from crossbook_common.domain.catalog import MarketState
from crossbook_common.records.messages import CatalogRow, UpdatePair, parse
from crossbook_common.sharding import MATCHER
from crossbook_common.values import row_keys
from tests.model.exchange import oriented
from tests.simulation.cluster import CORES


@dataclass
class _Pair:
    state: int = MarketState.TRADING
    band_bps: int = 0
    # The reference price is for the denoms in alphabetical order.
    reference: Fraction | None = None


class MarketControlsCheck:
    def __init__(self, cluster):
        self._cluster, self._pairs = cluster, defaultdict(_Pair)

    def findings(self):
        topology = self._cluster.topology
        for address in topology.shards(MATCHER):
            shard, self._halted = Shard(address, CORES[MATCHER](topology, address.partition)), False
            for envelope in map(decode_record, self._cluster.broker.records[address]):
                sender, header = envelope.sender, envelope.header
                for number, row in enumerate(envelope.rows or [None], envelope.number):
                    applied = shard.applied
                    shard.deliver(Envelope(sender, number, header, [row] if row else []))
                    if shard.applied > applied:
                        self._note(parse(row))
                    for to, record in shard.take_output(0):
                        if to.topic == EVENTS:
                            yield from self._check_events(decode_record(record).rows)

    def _note(self, message):
        if isinstance(message, CatalogRow) and message.key == row_keys.PARAMS:
            self._halted = orjson.loads(message.content).get("halted", False)
        elif isinstance(message, UpdatePair):
            pair = self._pairs[frozenset((message.base, message.quote))]
            pair.state, pair.band_bps = message.state, message.band_bps
            if message.reference_price:
                price = Fraction(message.reference_price)
                pair.reference = oriented(message.base, message.quote, price)

    def _check_events(self, events):
        for kind, account, order_id, base, quote, side, price, *_ in events:
            pair = self._pairs[frozenset((base, quote))]
            if kind == "OrderPlaced":
                self._taker, self._reference = (account, order_id), pair.reference
            elif kind == "OrderReduced" and (account, order_id) != self._taker:
                if self._halted or pair.state != MarketState.TRADING:
                    yield f"controls: {account}'s {order_id} traded while trading was stopped"
                if pair.band_bps and self._reference:
                    ratio = Fraction(price) / oriented(base, quote, self._reference)
                    if (ratio if side == "sell" else 1 / ratio) * 10_000 > 10_000 + pair.band_bps:
                        yield f"controls: {account}'s {order_id} traded beyond the band"
                pair.reference = oriented(base, quote, Fraction(price))
