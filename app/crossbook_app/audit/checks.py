"""Checks the invariants that hold across shards whenever no message is in transit."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from crossbook_bus.core import ShardCore
from crossbook_common.domain.catalog import Catalog, MarketState, MarketStatus, parse_market
from crossbook_common.domain.grid import normalized, tick_and_step
from crossbook_common.domain.order_rules import receives, spends
from crossbook_common.records.matcher_rows import TickGridRow
from crossbook_common.records.messages import DEPOSIT, WITHDRAWAL
from crossbook_common.records.settlement_rows import ReferenceRow
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys
from crossbook_common.values.money import BASIS_POINTS
from crossbook_common.values.order_enums import WAITING, is_live
from crossbook_expiry.core import Expiry
from crossbook_matcher.book import RestingOrder
from crossbook_matcher.controls import Controls
from crossbook_matcher.core import Matcher
from crossbook_settlement.core import Settlement
from crossbook_settlement.registry.core import Registry


@dataclass(frozen=True)
class AuditReport:
    # Each denom maps to the atoms in all balances.
    supply: dict[str, int]
    accounts: int
    open_orders: int
    discrepancies: list[str]
    # This says whether the ledger is open.
    has_books: bool = field(default=False, compare=False)
    # This counts the ledger's movements, and is None if they were not checked.
    movements: int | None = field(default=None, compare=False)
    # Each item says what could not be checked, and why. A report with any is not clean.
    unchecked: list[str] = field(default_factory=list, compare=False)


def check(cores: Iterable[ShardCore]) -> AuditReport:
    """Return the report on the cores of all an exchange's shards."""
    cores = list(cores)
    settlements = [core for core in cores if isinstance(core, Settlement)]
    matchers = [core for core in cores if isinstance(core, Matcher)]
    (registry,) = (core for core in cores if isinstance(core, Registry))
    (expiry,) = (core for core in cores if isinstance(core, Expiry))

    held, accounts = Counter[str](), 0
    for shard in settlements:
        for account in shard.ledger.accounts.values():
            held.update({denom: balance.total for denom, balance in account.balances.items()})
            accounts += any(balance.total for balance in account.balances.values())
    discrepancies = [
        *_supply(held, settlements, registry),
        *(found for shard in settlements for found in _locks(shard)),
        *_orders(settlements, matchers),
        *_deadlines(matchers, expiry),
        *(found for shard in settlements for found in _transfers_and_fees(shard)),
        *_controls(matchers, registry),
        *_grids(matchers, registry),
        *(found for shard in matchers for found in _backlogs(shard)),
    ]
    open_orders = len(_all_orders(matchers))
    return AuditReport(dict(sorted((+held).items())), accounts, open_orders, discrepancies)


def _supply(held: Counter[str], settlements: list[Settlement], registry: Registry) -> Iterator[str]:
    """Yield each asset whose balances or registered supply differ from its net deposits."""
    net = Counter[str]()
    for shard in settlements:
        for row in shard.transfers.references.rows.values():
            moved = ReferenceRow.loads(row)
            if moved.kind in (DEPOSIT, WITHDRAWAL):
                net[moved.denom] += moved.amount * (1 if moved.kind == DEPOSIT else -1)
    counted = {key[2:] for key in registry.table.rows if key[0] == row_keys.SUPPLY}
    for denom in sorted(held.keys() | net.keys() | counted):
        expected = f"deposits less withdrawals are {net[denom]}"
        if held[denom] != net[denom]:
            yield f"{denom}: balances add up to {held[denom]}, but {expected}"
        if registry.supply(denom) != net[denom]:
            yield f"{denom}: the registry counts {registry.supply(denom)}, but {expected}"


def _locks(shard: Settlement) -> Iterator[str]:
    """Yield each order or balance whose locked or expected amount is not what the orders need."""
    locked, expected = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for live in shard.orders.each():
        order, name = live.order, live.spent.account.name
        needs = spends(order.terms.buy, order.price, order.remaining())
        if not is_live(order.status) or order.locked != needs:
            yield f"{name}'s order {order.terms.order_id} locks {order.locked}, but needs {needs}"
        locked[name, live.spent.denom] += needs
        locked[name, live.reserved.denom] += live.reserve
        if live.whitelisting:
            due = receives(order.terms.buy, order.price, order.remaining())
            expected[name, live.gained.denom] += due
    for name, account in shard.ledger.accounts.items():
        if account.pending_requests or name in shard.waiting.queues:
            yield f"{name} waits for an answer that no matcher owes"
        for denom, balance in account.balances.items():
            lock, due = locked[name, denom], expected[name, denom]
            if balance.locked != lock:
                yield f"{name} has {balance.locked} {denom} locked, but its orders need {lock}"
            if balance.expected != due:
                yield f"{name} expects {balance.expected} {denom}, but its orders bring {due}"
            if not 0 <= balance.locked <= balance.total:
                yield f"{name} has {balance.locked} {denom} locked out of {balance.total}"


def _orders(settlements: list[Settlement], matchers: list[Matcher]) -> Iterator[str]:
    """Yield each order on which settlement and the matcher disagree."""

    def describe(names: tuple[str, ...], buy: bool, price: str, stop: str, *amounts: int) -> str:
        account, order_id, base, quote = names
        remaining, quantity, sequence, display = amounts
        return (
            f"{account}'s {order_id} (#{sequence}), {'buying' if buy else 'selling'} "
            f"{remaining} of {quantity} {base} at {price} {quote}"
            f"{stop and ' once it trades at '}{stop}{f', {display} at a time' if display else ''}"
        )

    resting = _all_orders(matchers)
    stops = {ref: stop for matcher in matchers for ref, stop in matcher.stops.by_ref.items()}
    settled = {live.order.ref: live.order for shard in settlements for live in shard.orders.each()}
    for ref in sorted(resting.keys() | settled.keys()):
        in_settlement = in_matcher = "no such order"
        if order := settled.get(ref):
            terms = order.terms
            names = (terms.account, terms.order_id, terms.base, terms.quote)
            amounts = (order.remaining(), order.quantity, order.sequence, terms.display_quantity)
            stop = terms.stop_price.text if order.status is WAITING else ""
            in_settlement = describe(names, terms.buy, order.price.text, stop, *amounts)
        if entry := resting.get(ref):
            names = (entry.account, entry.order_id, entry.ladder.base, entry.ladder.quote)
            amounts = (entry.left(), entry.quantity, entry.original_sequence(), entry.display)
            stop = stops[ref].terms.stop_price.text if ref in stops else ""
            in_matcher = describe(names, entry.ladder.buy, entry.price.text, stop, *amounts)
        if in_settlement != in_matcher:
            yield f"settlement has {in_settlement}, but the matcher has {in_matcher}"


def _deadlines(matchers: list[Matcher], expiry: Expiry) -> Iterator[str]:
    """Yield each order whose deadline is in a matcher or in the expiry worker, but not in both."""
    tracked = {int(key[2:]) for key in expiry.table.rows if key[0] == row_keys.DEADLINE}
    for ref, order in _all_orders(matchers).items():
        if order.has_deadline() and ref not in tracked:
            yield f"{order.account}'s order {order.order_id} has a good_til that is not tracked"
        tracked.discard(ref)
    for ref in sorted(tracked):
        yield f"the expiry worker tracks order ref {ref}, which is on no book"


def _transfers_and_fees(shard: Settlement) -> Iterator[str]:
    """Yield each transfer that is still pending, and each carried fee that is out of range."""
    for key, row in shard.transfers.references.rows.items():
        if ReferenceRow.loads(row).pending:
            yield f"the transfer {key[2:]} waits for an answer that no shard owes"
    for key, carry in shard.fees.carries.rows.items():
        if not 0 < int(carry) < BASIS_POINTS:
            yield f"{key[2:]} carries {carry} ten-thousandths of an atom in fees"


def _controls(matchers: list[Matcher], registry: Registry) -> Iterator[str]:
    """Yield each pair whose status differs from the registry's, and any order on a closed one."""
    catalog = Catalog(registry.table.rows)
    pairs = {key[2:] for key in registry.table.rows if key[0] == row_keys.MARKET_STATUS}
    pairs |= {key[2:].strip() for matcher in matchers for key in matcher.books.controls.rows}
    for first, second in sorted(map(str.split, pairs)):
        controls = _controls_of(matchers, first, second)
        actual = MarketStatus(controls.state, controls.band_bps)
        expected = catalog.market_status(first, second)
        if actual != expected:
            yield f"{first}/{second}: the registry has {expected}, but the matcher has {actual}"
    for order in _all_orders(matchers).values():
        controls_of_pair = order.ladder.pair.controls
        if controls_of_pair is not None and controls_of_pair.state == MarketState.CLOSED:
            yield f"{order.account}'s order {order.order_id} is on a pair that is closed"


def _grids(matchers: list[Matcher], registry: Registry) -> Iterator[str]:
    """Yield each opened market whose matcher does not have the registry's grid."""
    catalog = Catalog(registry.table.rows)
    for key, row in registry.table.rows.items():
        if key[0] == row_keys.MARKET and registry.format.has_market_controls:
            market = parse_market(row)
            base, quote = market.base, market.quote
            tick, step = tick_and_step(market, catalog.asset(base), catalog.asset(quote))
            tick_grid = _controls_of(matchers, base, quote).tick_grid
            expected = TickGridRow(base, normalized(tick), step)
            if tick_grid is None or tick_grid.row.json() != expected.json():
                yield f"{base}/{quote}: the matcher's grid is not the registry's"


def _controls_of(matchers: list[Matcher], one: str, other: str) -> Controls:
    index = matcher_of(matchers[0].topology, one, other).partition
    (matcher,) = (shard for shard in matchers if shard.index == index)
    return matcher.books.ladder(one, other, True).pair.controls or Controls()


def _backlogs(shard: Matcher) -> Iterator[str]:
    for key in shard.backlogs.table.rows:
        yield f"{'/'.join(key.split()[1:])} holds its orders for work that no shard will resume"


def _all_orders(matchers: list[Matcher]) -> dict[int, RestingOrder]:
    """Return the resting orders and the waiting stops, by ref."""
    stops = {ref: stop.order for one in matchers for ref, stop in one.stops.by_ref.items()}
    return {ref: order for one in matchers for ref, order in one.books.orders.items()} | stops
