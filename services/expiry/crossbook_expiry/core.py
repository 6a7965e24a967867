"""The expiry worker's core, which opens a block on each tick and expires what is then overdue.

A matcher never trades an overdue order, whatever happens here. This worker takes such orders off
the books, so that their funds are released.
"""

from typing import Final, final

from crossbook_bus.core import Changes
from crossbook_bus.errors import Fault
from crossbook_bus.message import Message
from crossbook_bus.topology import Topology
from crossbook_common.core import TableCore
from crossbook_common.records.expiry_rows import BlockRow, ClockRow, DeadlineRow
from crossbook_common.records.messages import (
    ArmSwitch,
    Block,
    CancelAll,
    Expire,
    Tick,
    Timed,
    TimedTick,
    Track,
    Untrack,
    ValueReply,
)
from crossbook_common.sharding import MATCHER, settlement_of
from crossbook_common.values import row_keys
from crossbook_expiry.deadlines import Deadlines
from crossbook_expiry.switches import Switches

# One matcher may have this many unanswered Expire messages, so that they do not delay trading.
MAX_OUTSTANDING_EXPIRIES: Final = 500
# A change of the clock below this many nanoseconds is drift, and not a step.
_MIN_CLOCK_STEP: Final = 5 * 10**8


@final
class _ExpiryQueue:
    """The deadlines of one matcher's orders."""

    def __init__(self, outbox: list[Message]) -> None:
        self.outbox: Final = outbox
        self.by_height: Final = Deadlines[int]()
        self.by_time: Final = Deadlines[int]()
        self.outstanding = 0

    def schedule(self, ref: int, good_til_height: int, good_til_time: int) -> None:
        self.by_height.set(ref, good_til_height)
        self.by_time.set(ref, good_til_time)


@final
class Expiry(TableCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        self.height = 0
        self.block_time = 0
        self._queues: Final = [_ExpiryQueue(one) for one in self.outbox.to_each(topology, MATCHER)]
        self._switches: Final = Switches(self.table)
        self._fired = 0

    def handle(self, message: Message, sender: str, now: int) -> None:
        if isinstance(message, Track):
            row = DeadlineRow(message.matcher, message.good_til_height, message.good_til_time)
            self.table.put(f"{row_keys.DEADLINE} {message.ref}", row.json())
            queue = self._queues[message.matcher]
            queue.schedule(message.ref, message.good_til_height, message.good_til_time)
        elif isinstance(message, Untrack):
            self._untrack(message.ref)
        elif isinstance(message, Tick | TimedTick):
            if message.height == self.height + 1:
                self._open_block(now, self._clock_step(message, now))
        elif isinstance(message, Timed):
            self.handle_timed(message, sender, now)
        elif isinstance(message, ArmSwitch):
            self.outbox.reply(sender, ValueReply(message.call, self._arm(message, now)))
        else:
            raise Fault(f"the expiry worker got {type(message).__name__} from {sender}")

    def _arm(self, request: ArmSwitch, now: int) -> int:
        trigger = now + request.nanoseconds if request.nanoseconds else 0
        if self.format.survives_clock_steps:
            self._switches.arm(request.account, trigger, request.nanoseconds, self.height)
        else:
            self._switches.arm(request.account, trigger)
        return trigger

    def _clock_step(self, tick: Tick | TimedTick, now: int) -> int:
        """Return how far the clock has jumped since the last block, in nanoseconds.

        Across a restart only a backward jump is detected, since a forward one looks like downtime.
        """
        step = min(0, now - self.block_time)
        if isinstance(tick, TimedTick):
            last = self.table.rows.get(row_keys.CLOCK)
            self.table.put(row_keys.CLOCK, ClockRow(tick.clock, tick.steady).json())
            before = ClockRow("", 0) if last is None else ClockRow.loads(last)
            if before.clock == tick.clock:
                step = now - self.block_time - (tick.steady - before.steady)
        return step if abs(step) >= _MIN_CLOCK_STEP else 0

    def _open_block(self, now: int, step: int) -> None:
        self.height, self.block_time = self.height + 1, now
        self.table.put(row_keys.COUNTERS, BlockRow(self.height, now).json())
        for matcher, queue in enumerate(self._queues):
            queue.outbox.append(Block(self.height))
            self._expire_overdue(matcher)
        for account in self._switches.fire(now, step):
            self.outbox.to(settlement_of(self.topology, account)).append(CancelAll(0, account, []))
            self._fired += 1

    def _untrack(self, ref: int) -> None:
        key = f"{row_keys.DEADLINE} {ref}"
        deadline = DeadlineRow.loads(self.table.rows[key])
        self.table.drop(key)
        self._queues[deadline.matcher].schedule(ref, 0, 0)
        if deadline.was_sent():
            self._queues[deadline.matcher].outstanding -= 1
            self._expire_overdue(deadline.matcher)

    def _expire_overdue(self, matcher: int) -> None:
        queue = self._queues[matcher]
        while queue.outstanding < MAX_OUTSTANDING_EXPIRIES:
            ref = queue.by_height.first_due_by(self.height - 1)
            if ref is None:
                ref = queue.by_time.first_due_by(self.block_time)
            if ref is None:
                return
            queue.schedule(ref, 0, 0)
            queue.outstanding += 1
            queue.outbox.append(Expire(ref))
            self.table.put(f"{row_keys.DEADLINE} {ref}", DeadlineRow(matcher, 0, 0).json())

    def take_feed_changes(self) -> Changes:
        return {row_keys.COUNTERS: self.table.rows.get(row_keys.COUNTERS)}

    def restored(self) -> None:
        if row_keys.COUNTERS in self.table.rows:
            block = BlockRow.loads(self.table.rows[row_keys.COUNTERS])
            self.height, self.block_time = block.height, block.time
        for key, row in self.table.rows.items():
            if key[0] == row_keys.DEADLINE:
                deadline = DeadlineRow.loads(row)
                queue = self._queues[deadline.matcher]
                queue.schedule(int(key[2:]), deadline.good_til_height, deadline.good_til_time)
                queue.outstanding += deadline.was_sent()
            elif key[0] == row_keys.SWITCH:
                self._switches.restore(key, row, self.height)

    def metric_values(self) -> dict[str, int]:
        return {"block_height": self.height, "switches_fired_total": self._fired}
