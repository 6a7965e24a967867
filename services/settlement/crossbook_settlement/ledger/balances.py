"""The ledger of a settlement shard: its accounts and their balances, in atoms."""

from collections.abc import Iterator
from typing import Final, final

from crossbook_bus.core import Changes
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format
from crossbook_common.records.account_updates import AccountUpdate, BalanceUpdate, DenomBalance
from crossbook_common.records.settlement_rows import BalanceRow
from crossbook_common.values import row_keys
from crossbook_settlement.recent.account_updates import AccountStream, AccountUpdates


@final
class PairOrders:
    """An account's open and pending orders on one pair, so that CancelAll finds them at once."""

    def __init__(self, pair: str) -> None:
        self.pair: Final = pair
        # `active` has the refs of the orders with no pending Remove. `cancelling` counts the rest.
        self.active: Final[dict[int, None]] = {}
        self.cancelling = 0


@final
class Account:
    def __init__(self, name: str) -> None:
        self.name: Final = name
        self.balances: Final[dict[str, Balance]] = {}
        # This maps the id of each open or pending order to its ref.
        self.orders: Final[dict[str, int]] = {}
        self.orders_by_pair: Final[dict[str, PairOrders]] = {}
        # This counts the account's requests that another shard has yet to answer.
        self.pending_requests = 0
        # Updates are recorded only after a client has asked to stream them.
        self.stream: AccountStream | None = None

    def balance(self, denom: str) -> "Balance":
        balance = self.balances.get(denom)
        if balance is None:
            balance = self.balances[denom] = Balance(self, denom)
        return balance

    def orders_on(self, pair: str) -> PairOrders:
        pair_orders = self.orders_by_pair.get(pair)
        if pair_orders is None:
            pair_orders = self.orders_by_pair[pair] = PairOrders(pair)
        return pair_orders


@final
class Balance:
    """An account's funds in one denom. `locked`, `expected` and `orders` include its holds."""

    def __init__(self, account: Account, denom: str) -> None:
        self.account: Final = account
        self.denom: Final = denom
        self.key: Final = row_keys.of_account(row_keys.BALANCE, account.name, denom)
        self.total = 0
        self.locked = 0
        self.frozen = 0
        # Open orders would receive this much. It is tracked only if the asset has a whitelist.
        self.expected = 0
        self.whitelist_limit = 0
        # These count the open orders and the holds in this denom. A restore recomputes both.
        self.orders = 0
        self.holds = 0
        self.changed = False

    def free(self) -> int:
        """Return the available atoms, which are negative if more is frozen than is unlocked."""
        return self.total - self.locked - self.frozen

    def room(self) -> int:
        """Return the atoms that the whitelist still admits, which are negative past its limit."""
        return self.whitelist_limit - self.total - self.expected

    def is_empty(self) -> bool:
        return not (self.total or self.frozen or self.expected or self.whitelist_limit)

    def row(self) -> BalanceRow:
        return BalanceRow(self.total, self.locked, self.frozen, self.expected, self.whitelist_limit)


@final
class Ledger:
    def __init__(self, format: Format) -> None:
        self.accounts: Final[dict[str, Account]] = {}
        self.account_updates: Final = AccountUpdates()
        # The shard's core keeps these two current, for all of its parts.
        self.now = 0
        self.format = format
        self._changed: Final[list[Balance]] = []
        self._unrecorded: Final[list[Balance]] = []

    def account(self, name: str) -> Account:
        account = self.accounts.get(name)
        if account is None:
            account = self.accounts[name] = Account(name)
        return account

    def drop_if_empty(self, account: Account) -> None:
        """Drop an account that has nothing, so that merely naming one does not leak memory."""
        if account.pending_requests or account.orders or account.stream is not None:
            return
        for balance in account.balances.values():
            if not balance.is_empty():
                return
        self.accounts.pop(account.name, None)

    def adjust(self, balance: Balance, total: int, locked: int, expected: int) -> None:
        """Add to each of the balance's three figures. Every movement of money passes here."""
        if total:
            balance.total += total
        if locked:
            balance.locked += locked
        if expected:
            balance.expected += expected
        if not 0 <= balance.locked <= balance.total or balance.expected < 0:
            raise Fault(
                f"{balance.account.name} would have {balance.total} {balance.denom}, with "
                f"{balance.locked} locked and {balance.expected} expected"
            )
        if total or locked or expected:
            self.mark_changed(balance)

    def mark_changed(self, balance: Balance) -> None:
        if not balance.changed:
            balance.changed = True
            self._changed.append(balance)
        if balance.account.stream is not None and balance not in self._unrecorded:
            self._unrecorded.append(balance)

    def watch(self, account: Account) -> None:
        if account.stream is None:
            account.stream = self.account_updates.start_stream(account.name)

    def record_update(self, account: Account, update: AccountUpdate) -> None:
        if account.stream is not None:
            in_groups = self.format.groups_account_updates
            self.account_updates.add(account.stream, update, self.now, in_groups)

    def flush_updates(self) -> None:
        """Record the balances that a message changed, and flush its account updates.

        The core calls this after each message, so that a stream shows no half-applied change.
        """
        if self._unrecorded:
            for balance in self._unrecorded:
                update = BalanceUpdate(DenomBalance(balance.denom, balance.row()))
                self.record_update(balance.account, update)
            self._unrecorded.clear()
        self.account_updates.flush(self.now)

    def take_changes(self, changes: Changes) -> None:
        for balance in self._changed:
            balance.changed = False
            changes[balance.key] = None if balance.is_empty() else balance.row().json()
        self._changed.clear()

    def rows(self) -> Iterator[tuple[str, str]]:
        for account in self.accounts.values():
            for balance in account.balances.values():
                if not balance.is_empty():
                    yield balance.key, balance.row().json()

    def restore_balance(self, key: str, row: str) -> None:
        _, account, denom = key.split(" ")
        balance, stored = self.account(account).balance(denom), BalanceRow.loads(row)
        balance.total, balance.locked = stored.total, stored.locked
        balance.frozen, balance.expected = stored.frozen, stored.expected
        balance.whitelist_limit = stored.whitelist_limit

    def restored(self) -> None:
        for key, cursor in self.account_updates.cursors.rows.items():
            account = self.account(key.split(" ")[1])
            account.stream = AccountStream(account.name, int(cursor))
