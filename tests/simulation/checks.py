"""These checks must hold once a run has come to rest. Each yields what it finds wrong."""

from collections import Counter, defaultdict

import orjson

from crossbook_bus.envelope import ANONYMOUS, decode_record
from crossbook_bus.formats import FORMAT_1
from crossbook_bus.message import Message
from crossbook_bus.shard import Shard
from crossbook_bus.topology import EVENTS, FEED, REPLIES, SNAPSHOTS
from crossbook_common.records import messages
from crossbook_common.records.messages import (
    CLAWBACK,
    DEPOSIT,
    Charge,
    Filled,
    OrderReply,
    Rejection,
    Transfer,
    parse,
)
from crossbook_common.records.settlement_rows import BalanceRow
from crossbook_common.sharding import EXPIRY, EXPIRY_SHARD, MATCHER, SETTLEMENT
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason
from crossbook_common.values.order_enums import PENDING
from tests.simulation.cluster import CORES, EPOCHS
from tests.simulation.history_check import HistoryCheck
from tests.simulation.market_controls_check import MarketControlsCheck
from tests.simulation.network import EPOCH
from tests.simulation.views_check import ViewsCheck
from tests.simulation.workload import ADMIN, COLLECTOR, SECOND

_CHECKPOINTS_COMPARED = 12
# These are all the names that a row on the bus can start with.
MESSAGE_KINDS = (
    *(
        "OpenBooks" if name == "OpenLedger" else name
        for name, kind in vars(messages).items()
        if isinstance(kind, type)
        and issubclass(kind, Message)
        and name not in ("Message", "Command", "Reply", "Request", "Shareable")
    ),
    *(f"Order{what}" for what in ("Placed", "Created", "Reduced", "Resized", "Closed")),
    *("open", "kept", "action", "order", "fill", "line", "trade"),
)


class Transcript:
    """This holds every copy of each message, by (receiver, sender, number) or (gateway, call)."""

    def __init__(self):
        self.messages, self.replies = defaultdict(list), defaultdict(list)
        # These are the addresses that have been upgraded, and the messages from before that.
        self._switched, self.in_format_1 = set(), set()

    def add(self, address, record):
        envelope = decode_record(record)
        if envelope.header.format != FORMAT_1:
            self._switched.add(address)
        if address.topic == EVENTS and not envelope.rows:
            content = orjson.loads(record)
            for number, (place, *notice) in enumerate(content["notices"], content["notice_number"]):
                self.messages[address, f"{envelope.sender} notices", number].append(
                    [*notice, place]
                )
        elif address.topic == REPLIES:
            gateway = orjson.loads(record)["to"]
            for row, reply in zip(envelope.rows, map(parse, envelope.rows), strict=True):
                if not isinstance(reply, Charge):
                    self.replies[gateway, reply.call].append(row)
        elif envelope.sender != ANONYMOUS:
            for number, row in enumerate(envelope.rows, envelope.number):
                self.messages[address, envelope.sender, number].append(row)
                if address not in self._switched:
                    self.in_format_1.add((address, envelope.sender, number))


class FinalChecks:
    def __init__(self, cluster):
        self.cluster, self.logged, self.replayed, self.cores = (
            cluster,
            Transcript(),
            Transcript(),
            {},
        )
        for address, records in cluster.broker.records.items():
            if address.topic not in (FEED, SNAPSHOTS):
                for record in records:
                    self.logged.add(address, record)
        self.answers = {call: parse(rows[0]) for call, rows in self.logged.replies.items()}

    def findings(self):
        yield from self.audits_are_clean()
        yield from self.repeats_agree()
        yield from self.state_equals_a_clean_replay()
        yield from self.output_equals_a_clean_replay()
        yield from self.every_call_is_answered_once()
        yield from self.each_fill_and_transfer_is_settled_once()
        yield from self.nothing_overdue_rests()
        yield from self.no_wrong_clock_is_believed()
        yield from MarketControlsCheck(self.cluster).findings()
        yield from ViewsCheck(self.cluster).findings()
        for epoch in EPOCHS:
            yield from HistoryCheck(self.cluster, self.answers, epoch).findings()

    def audits_are_clean(self):
        """Supply is conserved and locks match open orders, during the faults and after them."""
        for report in self.cluster.audits:
            yield from (f"audit: {found}" for found in report.discrepancies)

    def repeats_agree(self):
        for name, rows in (*self.logged.messages.items(), *self.logged.replies.items()):
            if rows.count(rows[0]) != len(rows):
                yield f"repeats differ: {name} was sent as {rows}"

    def state_equals_a_clean_replay(self):
        """The replay uses a core that is never restored and never asked for its changes."""
        cluster, due = self.cluster, defaultdict(list)
        written = cluster.cache.written
        for address, offset, rows in written[:: len(written) // _CHECKPOINTS_COMPARED + 1]:
            due[address, offset].append(rows)
        for address in cluster.topology.shards():
            core = self.cores[address] = CORES[address.topic](cluster.topology, address.partition)
            shard = Shard(address, core)
            due[address, cluster.broker.end(address)].append(cluster.cache.load(address)[1])
            for record in cluster.broker.records[address]:
                shard.apply(record)
                for output in shard.take_output(0):
                    self.replayed.add(*output)
                for rows in due.get((address, shard.metadata.offset), ()):
                    if differing := sorted(rows.items() ^ shard.dump().items()):
                        yield f"replay: {address} at {shard.metadata.offset} differs in {differing}"

    def output_equals_a_clean_replay(self):
        logged, replayed = self.logged.messages, self.replayed.messages
        for name in (*replayed, *(name for name in logged if name not in replayed)):
            if not name[1].startswith("gateway") and logged[name][:1] != replayed[name]:
                yield f"replay: {name} was sent as {logged[name]}, not {replayed[name]}"

    def every_call_is_answered_once(self):
        for call, request in self.cluster.requests.items():
            logged, replayed = self.logged.replies[call][:1], self.replayed.replies[call]
            if not logged or logged != replayed:
                yield f"answers: {request.row()} got {logged}, and {replayed} in a replay"

    def each_fill_and_transfer_is_settled_once(self):
        """Every balance follows from the clients' replies and the matchers' reports."""
        owed, transfers, orders, trades = Counter(), {}, {}, defaultdict(list)
        for call, answer in self.answers.items():
            request = self.cluster.requests[call]
            if isinstance(answer, OrderReply):
                orders[answer.order.ref] = answer.order
            elif isinstance(request, Transfer) and not isinstance(answer, Rejection):
                transfers[request.account, request.reference] = request
        for moved in transfers.values():
            owed[moved.account, moved.denom] += moved.amount * (1 if moved.kind == DEPOSIT else -1)
            owed[ADMIN, moved.denom] += moved.amount * (moved.kind == CLAWBACK)
            owed[moved.payee, moved.denom] += moved.amount * bool(moved.payee)

        # The carried fees are in ten-thousandths of an atom.
        carries = Counter()
        for name, rows in self.logged.messages.items():
            if name[0].topic == SETTLEMENT and rows and isinstance(fill := parse(rows[0]), Filled):
                if (order := orders.get(fill.ref)) is None:
                    yield f"settled: order ref {fill.ref} has traded, and its client was never told"
                    continue
                terms = order.terms
                paid, got = (terms.quote, terms.base) if terms.buy else (terms.base, terms.quote)
                rate = order.taker_fee_bps if fill.status == PENDING else order.maker_fee_bps
                carried = carries[terms.account, got]
                fee, carry = divmod(fill.received * rate + carried, 10_000)
                if name not in self.logged.in_format_1:
                    carries[terms.account, got] = carry
                owed[terms.account, paid] -= fill.sent
                owed[terms.account, got] += fill.received - fee
                owed[COLLECTOR, got] += fee
                trades[*sorted((paid, got)), fill.trade_id].append(
                    ((paid, fill.sent), (got, fill.received))
                )
        for trade, legs in trades.items():
            if legs != [legs[0], legs[0][::-1]]:
                yield f"settled: trade {trade} has the legs {legs}"

        held, kept = Counter(), Counter()
        for shard in self.cluster.topology.shards(SETTLEMENT):
            for key, row in self.cluster.cache.load(shard)[1].items():
                if key[0] == row_keys.BALANCE:
                    held[*key.split(" ")[1:]] = int(BalanceRow.loads(row).total)
                elif key[0] == row_keys.FEE_CARRY:
                    kept[*key.split(" ")[1:]] = int(row)
        if kept != carries:
            yield f"settled: the fees carried are {kept}; fills give {+carries}"
        for name in sorted(held.keys() | owed.keys()):
            if held[name] != owed[name]:
                yield f"settled: {name} is {held[name]}; fills and transfers give {owed[name]}"

    def nothing_overdue_rests(self):
        """Each overdue order that the expiry worker knew of by its last block is off its book."""
        expiry, known = self.cores[EXPIRY_SHARD], self._tracked_at_last_block()
        for shard in self.cluster.topology.shards(MATCHER):
            core = self.cores[shard]
            stops = {ref: stop.order for ref, stop in core.stops.by_ref.items()}
            for ref, order in (core.books.orders | stops).items():
                if ref in known and order.is_overdue(expiry.height, expiry.block_time):
                    yield f"expiry: {order.account}'s {order.order_id} is overdue and rests"

    def no_wrong_clock_is_believed(self):
        for address in self.cluster.topology.shards():
            for record in self.cluster.broker.records[address]:
                time = decode_record(record).header.time
                if time and not -SECOND < time - EPOCH < self.cluster.seconds * SECOND + SECOND:
                    yield f"clocks: {address} was told {(time - EPOCH) // SECOND} s"

    def _tracked_at_last_block(self):
        shard, tracked = Shard(EXPIRY_SHARD, CORES[EXPIRY](self.cluster.topology, 0)), set()
        for record in self.cluster.broker.records[EXPIRY_SHARD]:
            height = shard.core.height
            shard.apply(record)
            if shard.core.height > height:
                tracked = {int(key[2:]) for key in shard.dump() if key[0] == row_keys.DEADLINE}
        return tracked

    def tally(self):
        """Count what the workload reached: kinds of message and event, refusals, and repeats."""
        rows = [rows[0] for rows in self.logged.messages.values() if rows]
        seen = Counter(row[0] for row in rows) + Counter(
            row[1][0] for row in rows if row[0] == "Timed"
        )
        clock_records = map(decode_record, self.cluster.broker.records[EXPIRY_SHARD])
        seen.update(row[0] for one in clock_records if not one.sender for row in one.rows)
        seen.update(type(answer).__name__ for answer in self.answers.values())
        refusals = (one for one in self.answers.values() if isinstance(one, Rejection))
        seen.update(Reason(refusal.reason).name for refusal in refusals)
        for epoch in EPOCHS:
            lines = HistoryCheck(self.cluster, self.answers, epoch).lines
            seen.update(f"line of {line.kind}" for line in lines)
        seen["line begun before the ledger"] = sum(row[:2] == ["line", 0] for row in rows)
        seen["repeated reply"] = sum(len(rows) > 1 for rows in self.logged.replies.values())
        seen["repeated message"] = sum(len(rows) > 1 for rows in self.logged.messages.values())
        for core in self.cores.values():
            seen.update(
                {name: n for name, n in core.metric_values().items() if name.endswith("_total")}
            )
        watchers = self.cluster.watchers
        seen["book shown"] = sum(any(sides) for one in watchers.books for _, *sides in one.shown)
        seen["rows read"] = sum(len(reading.scans[0]) for *_, reading in watchers.readings)
        cache = self.cluster.cache
        seen.update({f"rows of {table} dropped": rows for table, rows in cache.dropped.items()})
        return seen
