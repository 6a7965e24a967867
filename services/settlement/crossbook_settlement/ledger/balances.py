"""Accounts and their balances."""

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
    """An account's open and pending orders on one pair, for cancelling them together."""

    def __init__(self, pair: str) -> None:
        self.pair: Final = pair
        # The refs of those that no Remove has been sent for, and a count of the others.
        self.staying: Final[dict[int, None]] = {}
        self.leaving = 0


@final
class Account:
    def __init__(self, name: str) -> None:
        self.name: Final = name
        self.balances: Final[dict[str, Balance]] = {}
        # The refs of its open and pending orders, by id.
        self.orders: Final[dict[str, int]] = {}
        self.shelves: Final[dict[str, PairOrders]] = {}
        # Requests that a matcher has yet to answer.
        self.in_flight = 0
        # Once it has asked for a stream.
        self.stream: AccountStream | None = None

    def balance(self, denom: str) -> "Balance":
        balance = self.balances.get(denom)
        if balance is None:
            balance = self.balances[denom] = Balance(self, denom)
        return balance


@final
class Balance:
    """`locked`, `expected` and `orders` count what is held for requests in flight, too."""

    def __init__(self, account: Account, denom: str) -> None:
        self.account: Final = account
        self.denom: Final = denom
        self.key: Final = row_keys.of_account(row_keys.BALANCE, account.name, denom)
        self.total = 0
        self.locked = 0
        self.frozen = 0
        self.expected = 0
        self.whitelist_limit = 0
        # Open orders that trade this denom. It follows from them, so it is not stored.
        self.orders = 0
        # Requests in flight that hold some of it. Nor is this stored.
        self.holds = 0
        self.changed = False

    def free(self) -> int:
        """What is available, or below 0 when more is frozen than is unlocked."""
        return self.total - self.locked - self.frozen

    def room(self) -> int:
        """What the whitelist still lets in, or below 0 when the limit was lowered past it."""
        return self.whitelist_limit - self.total - self.expected

    def is_empty(self) -> bool:
        return not (self.total or self.frozen or self.expected or self.whitelist_limit)

    def row(self) -> BalanceRow:
        return BalanceRow(self.total, self.locked, self.frozen, self.expected, self.whitelist_limit)


@final
class Ledger:
    def __init__(self, format: Format) -> None:
        self.accounts: Final[dict[str, Account]] = {}
        self.journal: Final = AccountUpdates()
        # The shard's core keeps these two current, for all of its parts.
        self.now = 0
        self.format = format
        self._changed: Final[list[Balance]] = []
        self._unreported: Final[list[Balance]] = []

    def account(self, name: str) -> Account:
        account = self.accounts.get(name)
        if account is None:
            account = self.accounts[name] = Account(name)
        return account

    def forget_if_blank(self, account: Account) -> None:
        """Naming an account must not cost memory for good."""
        if account.in_flight or account.orders or account.stream is not None:
            return
        for balance in account.balances.values():
            if not balance.is_empty():
                return
        self.accounts.pop(account.name, None)

    def adjust(self, balance: Balance, total: int, locked: int, expected: int) -> None:
        """Adds to each figure. All money moves through here."""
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
            self.note(balance)

    def note(self, balance: Balance) -> None:
        if not balance.changed:
            balance.changed = True
            self._changed.append(balance)
        if balance.account.stream is not None and balance not in self._unreported:
            self._unreported.append(balance)

    def watch(self, account: Account) -> None:
        if account.stream is None:
            account.stream = self.journal.begin(account.name)

    def report(self, account: Account, update: AccountUpdate) -> None:
        if account.stream is not None:
            self.journal.add(account.stream, update, self.now, self.format.groups_account_updates)

    def end_reports(self) -> None:
        """Called after each message. Balances wait for it, so that no half-made change is shown."""
        if self._unreported:
            for balance in self._unreported:
                update = BalanceUpdate(DenomBalance(balance.denom, balance.row()))
                self.report(balance.account, update)
            self._unreported.clear()
        self.journal.end_rows(self.now)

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
        for key, cursor in self.journal.ends.rows.items():
            account = self.account(key.split(" ")[1])
            account.stream = AccountStream(account.name, int(cursor))
