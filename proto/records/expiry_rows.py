"""The rows of the expiry worker's checkpoint. Times are in Unix nanoseconds."""

from crossbook_common.values.stored_fields import Amount
from proto.records.syntax import record


@record(since=1)
class BlockRow:
    height: int
    time: int


@record(since=1)
class DeadlineRow:
    """When an order expires. Both limits are 0 once its Expire has been sent."""

    matcher: int
    good_til_height: int
    good_til_time: Amount

    def was_sent(self) -> bool:
        return not self.good_til_height and not self.good_til_time


@record(since=2)
class ClockRow:
    """The reading of a monotonic clock that came with the last TimedTick."""

    clock: str
    steady: int


@record(since=2)
class SwitchRow:
    """A dead man's switch. One that has no `timeout` is stored as its bare trigger."""

    trigger: int
    timeout: int = 0
    # This was the newest block when the switch was armed.
    height: int = -1

    def stored(self) -> str:
        return self.json() if self.timeout else str(self.trigger)

    @staticmethod
    def from_stored(row: str) -> "SwitchRow":
        return SwitchRow(int(row)) if row.isdigit() else SwitchRow.loads(row)
