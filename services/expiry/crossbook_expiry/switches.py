"""Dead man's switches. Each measures a duration, which a step of the clock must not change."""

from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_common.records.expiry_rows import SwitchRow
from crossbook_common.values import row_keys
from crossbook_expiry.deadlines import Deadlines


@final
class Switches:
    def __init__(self, table: RowTable) -> None:
        self._table: Final = table
        self._armed: Final[dict[str, SwitchRow]] = {}
        self._since_last_block: Final[dict[str, None]] = {}
        self._triggers: Final = Deadlines[str]()

    def arm(self, account: str, trigger: int, timeout: int = 0, height: int = -1) -> None:
        """Set the account's switch to fire at the time `trigger`, or turn it off if that is 0."""
        key = row_keys.of_account(row_keys.SWITCH, account)
        switch = SwitchRow(trigger, timeout, height)
        if trigger:
            self._table.put(key, switch.stored())
            self._index(account, switch, is_new=timeout > 0)
        elif self._armed.pop(account, None):
            self._table.drop(key)
            self._triggers.set(account, 0)
            self._since_last_block.pop(account, None)

    def restore(self, key: str, row: str, height: int) -> None:
        switch = SwitchRow.from_stored(row)
        self._index(key.split(" ")[1], switch, is_new=switch.height == height)

    def _index(self, account: str, switch: SwitchRow, is_new: bool) -> None:
        self._armed[account] = switch
        self._triggers.set(account, switch.trigger)
        if is_new:
            self._since_last_block[account] = None

    def fire(self, now: int, step: int) -> list[str]:
        """Disarm the switches that are due at a new block, and return their accounts.

        `step` is how far the clock has jumped since the previous block.
        """
        for account in list(self._armed if step else self._since_last_block):
            switch = self._armed[account]
            trigger, timeout, height = switch.trigger, switch.timeout, switch.height
            if account not in self._since_last_block:
                self.arm(account, max(1, trigger + step), timeout, height)
            elif step or trigger > now + timeout:
                # The switch may have been armed on either side of the jump, so it restarts.
                self.arm(account, now + timeout, timeout, height)
        self._since_last_block.clear()
        fired = []
        while (due := self._triggers.first_due_by(now)) is not None:
            self.arm(due, 0)
            fired.append(due)
        return fired
