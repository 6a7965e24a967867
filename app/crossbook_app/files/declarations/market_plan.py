"""Plans the change that makes one pair match its declaration."""

from dataclasses import asdict, replace
from functools import partial

from crossbook.blocking_client import Client
from crossbook.calls import admin_requests
from crossbook.errors import InvalidInput
from crossbook.transport.asset_directory import ResolvedPair
from crossbook.values import check_int
from crossbook_app.files import operator_input
from crossbook_app.files.declarations.change import Change, Step, differences
from crossbook_app.files.declarations.declaration import DeclaredTable
from crossbook_common.domain.catalog import Asset
from crossbook_common.domain.grid import check_opening
from crossbook_common.values.money import BASIS_POINTS
from crossbook_gateway.commands import catalog_input

_FEES = ("maker_fee_bps", "taker_fee_bps")
_CONTROLS = ("state", "price_band_bps")
# Each state allows less than the one before it.
_EFFECTS = {
    "trading": "lets the pair trade again",
    "post_only": "takes orders that rest, and lets none trade",
    "cancel_only": "stops the pair's trading",
    "closed": "cancels every order of the pair, in both directions",
}
_STATES = tuple(_EFFECTS)
_DEFAULTS: DeclaredTable = {**dict.fromkeys(_FEES, 0), "state": "trading", "price_band_bps": 0}


def market_change(
    client: Client,
    book: ResolvedPair,
    base: Asset,
    quote: Asset,
    entry: DeclaredTable,
    exists: bool,
) -> Change:
    """Plan the change of one pair.

    `base` and `quote` are the assets as they will be after the plan's earlier changes. `exists`
    says whether the exchange already has both.
    """
    pair = (base.denom, quote.denom)
    market = client.market(pair) if exists else None
    opened = market.grid if market else None
    current = {key: getattr(market, key, default) for key, default in _DEFAULTS.items()}
    values = differences(current | (asdict(opened) if opened else {}), entry)
    # Only what differs is sent, so a state that the file leaves out is never touched.
    update: DeclaredTable = {key: entry[key] for key in _CONTROLS if key in values}
    check_int("price_band_bps", update.get("price_band_bps", 0))
    steps: list[Step] = []
    warnings = []

    if sizes := {key: size for key, size in entry.items() if key not in _DEFAULTS}:
        grid = operator_input.grid(sizes)
        if grid != opened:
            if exists and client.market((quote.denom, base.denom)).grid is not None:
                inverse = f"{book.quote.name}/{book.base.name}"
                raise InvalidInput(f"the pair is open as {inverse}, for good")
            # The check uses a denom only to name its asset, so it is given the user's name.
            check_opening(
                catalog_input.new_market(admin_requests.new_market(book, grid)),
                replace(base, denom=book.base.name),
                replace(quote, denom=book.quote.name),
            )
            if opened:
                update["grid"] = grid
            else:
                steps.append(partial(client.open_market, pair, grid))
            if exists:
                warnings.append("cancels the orders that do not fit the new grid")
    opens = bool(steps)

    if update:
        # A pair is stopped before it opens, and set trading only once it is on its grid.
        last = update.get("state") == "trading"
        steps.insert(len(steps) if last else 0, partial(client.update_market, pair, **update))
    if exists and "state" in update:
        warnings.append(_EFFECTS[update["state"]])

    fees = {key: check_int(key, entry[key], 0, BASIS_POINTS) for key in _FEES if key in values}
    rates = {key.replace("_fee", ""): rate for key, rate in fees.items()}
    if rates:
        # Fees are set first, so that no order enters the new grid at the old rates.
        steps.insert(0, partial(client.set_fees, pair, **rates))
    state = current["state"]
    is_looser = _STATES.index(update.get("state", state)) < _STATES.index(state)
    subject, resumes = f"market {book.name}", "state" if is_looser else ""
    return Change("create" if opens else "update", subject, values, steps, warnings, resumes)
