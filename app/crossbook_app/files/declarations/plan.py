"""Plans the changes that make an exchange match a declaration, without making any.

Each change first passes the exchange's own validation, so a file with a mistake changes nothing.
"""

from contextlib import suppress
from dataclasses import asdict, replace
from decimal import Decimal
from functools import partial
from typing import cast

from crossbook.blocking_client import Client
from crossbook.calls import admin_requests
from crossbook.calls.admin_requests import AssetOptions, ParamChanges
from crossbook.errors import InvalidInput
from crossbook.transport.asset_directory import AssetIndex, ResolvedPair
from crossbook.values import decimal_text
from crossbook_app.files.declarations.change import Change, Step, differences
from crossbook_app.files.declarations.declaration import Declaration, DeclaredTable, error_context
from crossbook_app.files.declarations.market_plan import market_change
from crossbook_common.domain import catalog
from crossbook_common.domain.units import amount_from_display
from crossbook_gateway.commands import catalog_input

_IMMUTABLE = ("symbol", "decimals", "admin", "features", "extension")
_SET_LATER = ("globally_frozen", "quote_min_quantity")
_REQUIRED_FEATURES = {"denoms_to_trade_with": "restrict_dex", "globally_frozen": "freezing"}


class Planner:
    def __init__(self, client: Client, declared: Declaration) -> None:
        self._client, self._declared = client, declared
        self._existing = {asset.denom: asset for asset in client.assets()}
        # These are the assets after the planned changes, as far as opening a market needs them.
        self._assets: dict[str, catalog.Asset] = {}
        for denom, asset in self._existing.items():
            self._assets[denom] = catalog.Asset(denom, asset.decimals, asset.symbol)
            self._set_minimum(denom, asset.quote_min_quantity)
        self._current_params = client.params()
        self._pairs = set[frozenset[str]]()

    def changes(self) -> list[Change]:
        """Return the changes in the order in which to make them. Omitted keys are left alone."""
        changes = []
        for denom, entry in self._declared.assets.items():
            with error_context(f"asset {denom}"):
                exists = denom in self._existing
                changes.append((self._update_asset if exists else self._create_asset)(denom, entry))
                self._set_minimum(denom, entry.get("quote_min_quantity"))
        names = AssetIndex((one.denom, one.symbol, one.decimals) for one in self._assets.values())
        with error_context("[params]"):
            changes.append(self._params(names))
        for pair, entry in self._declared.markets.items():
            with error_context(f"market {pair}"):
                changes.append(self._market(names.resolve_pair(pair), entry))
        # A halt is made first and lifted last, so that nothing trades while the changes are made.
        changes.insert(0 if self._declared.params.get("halted") else len(changes), self._halt())
        return [change for change in changes if change.values]

    def _set_minimum(self, denom: str, minimum: Decimal | None) -> None:
        if minimum is not None:
            key, asset = "quote_min_quantity", self._assets[denom]
            atoms = amount_from_display(key, decimal_text(key, minimum), asset.decimals)
            self._assets[denom] = replace(asset, quote_min_atoms=str(atoms))

    def _halt(self) -> Change:
        wanted = self._declared.params.get("halted", self._current_params.halted)
        values = differences({"halted": self._current_params.halted}, {"halted": wanted})
        if wanted:
            return Change("update", "params", values, [self._client.halt], ["stops all trading"])
        warnings = ["lifts the halt"]
        return Change("update", "params", values, [self._client.resume], warnings, resumes="halted")

    def _create_asset(self, denom: str, entry: DeclaredTable) -> Change:
        if "decimals" not in entry:
            raise InvalidInput("a new asset needs decimals")
        later = {key: entry[key] for key in _SET_LATER if entry.get(key, False) is not False}
        at_creation = {key: entry[key] for key in entry if key not in (*_SET_LATER, "decimals")}
        options = cast(AssetOptions, at_creation)
        asset = catalog_input.new_asset(admin_requests.new_asset(denom, entry["decimals"], options))
        for other in self._assets.values():
            has_symbol = other.symbol != other.denom
            if asset.symbol and has_symbol and other.symbol.upper() == asset.symbol.upper():
                raise InvalidInput(f"the symbol {asset.symbol} is taken by {other.denom}")
        _check_features(later, entry.get("features", ()))
        if "extension" in entry:
            # A trader's install has no wasmtime. The exchange checks the module in any case.
            with suppress(ModuleNotFoundError):
                from crossbook_common.extensions.sandbox import check_module  # noqa: PLC0415

                check_module(entry["extension"])
        self._assets[denom] = asset
        steps: list[Step] = [partial(self._client.create_asset, denom, asset.decimals, **options)]
        if later:
            steps.append(partial(self._client.update_asset, denom, **later))
        return Change("create", f"asset {denom}", differences({}, entry), steps)

    def _update_asset(self, denom: str, entry: DeclaredTable) -> Change:
        asset = self._existing[denom]
        features = tuple(sorted(asset.features))
        current = asdict(asset) | {"features": features, "extension": asset.extension_sha256}
        values = differences(current, entry)
        for key in _IMMUTABLE:
            if key in values:
                before, after = values[key]
                raise InvalidInput(f"{key} is {before} for good, and cannot become {after}")
        changes = {key: entry[key] for key in values}
        _check_features(changes, asset.features)
        catalog_input.trade_with(list(changes.get("denoms_to_trade_with", ())))
        if "unified_ref_amount" in changes:
            catalog_input.ref_amount("unified_ref_amount", values["unified_ref_amount"][1])
        step = partial(self._client.update_asset, denom, **changes)
        if changes.get("globally_frozen") is False:
            warnings = ["lifts the freeze of every account"]
            return Change("update", f"asset {denom}", values, [step], warnings, "globally_frozen")
        return Change("update", f"asset {denom}", values, [step])

    def _params(self, names: AssetIndex) -> Change:
        wanted, current, reserve = self._declared.params.copy(), self._current_params, None
        wanted.pop("halted", None)
        if "order_reserve" in wanted:
            amount, name = wanted["order_reserve"]
            reserve = names.resolve_asset(name)
            wanted["order_reserve"] = (amount, reserve.name)
        catalog_input.param_changes(admin_requests.params(wanted, reserve))
        values = differences(asdict(current), wanted)
        changes = cast(ParamChanges, {key: value for key, value in wanted.items() if key in values})
        step, warnings = partial(self._client.update_params, **changes), []
        if "opened_markets_only" in changes:
            effect = "stops" if changes["opened_markets_only"] else "allows"
            warnings.append(f"{effect} new orders on pairs that were never opened")
        return Change("update", "params", values, [step], warnings)

    def _market(self, book: ResolvedPair, entry: DeclaredTable) -> Change:
        pair = (book.base.denom, book.quote.denom)
        if frozenset(pair) in self._pairs:
            raise InvalidInput("this pair is declared twice, in one direction or the other")
        self._pairs.add(frozenset(pair))
        exists = self._existing.keys() >= set(pair)
        base, quote = (self._assets[denom] for denom in pair)
        return market_change(self._client, book, base, quote, entry, exists)


def _check_features(changes: DeclaredTable, features: tuple[str, ...]) -> None:
    for key, feature in _REQUIRED_FEATURES.items():
        if key in changes and feature not in features:
            raise InvalidInput(f"{key} needs the feature {feature}, which is given at creation")
