"""Works out what would make an exchange match a declaration, without changing anything.

Each change passes the exchange's own checks here first, so a file with a mistake changes nothing.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from decimal import Decimal
from functools import partial
from typing import cast

from crossbook.blocking_client import Client
from crossbook.calls import admin_requests
from crossbook.calls.admin_requests import AssetOptions, ParamChanges
from crossbook.errors import InvalidInput
from crossbook.transport.asset_directory import Book, Names
from crossbook.values import spelled
from crossbook_app.files.declarations.change import Change, differences
from crossbook_app.files.declarations.declaration import Declaration, Entry, within
from crossbook_app.files.declarations.market_plan import market_change
from crossbook_common.domain import catalog
from crossbook_common.domain.units import amount_from_display
from crossbook_gateway.commands import catalog_input

_FIXED = ("symbol", "decimals", "admin", "features", "extension")
_SET_LATER = ("globally_frozen", "quote_min_quantity")
_NEEDS = {"denoms_to_trade_with": "restrict_dex", "globally_frozen": "freezing"}


def plan(client: Client, declared: Declaration) -> list[Change]:
    """In the order in which they must be made. What the file leaves out is left as it is."""
    return _Planner(client, declared).changes()


class _Planner:
    def __init__(self, client: Client, declared: Declaration) -> None:
        self._client, self._declared = client, declared
        self._existing = {asset.denom: asset for asset in client.assets()}
        # As they will be, so far as a market's opening depends on them.
        self._assets = {
            denom: _with_minimum(
                catalog.Asset(denom, asset.decimals, asset.symbol), asset.quote_min_quantity
            )
            for denom, asset in self._existing.items()
        }
        self._params_now = client.params()
        self._pairs = set[frozenset[str]]()

    def changes(self) -> list[Change]:
        found = []
        for denom, entry in self._declared.assets.items():
            with within(f"asset {denom}"):
                exists = denom in self._existing
                found.append((self._update_asset if exists else self._create_asset)(denom, entry))
                self._assets[denom] = _with_minimum(
                    self._assets[denom], entry.get("quote_min_quantity")
                )
        names = Names((one.denom, one.symbol, one.decimals) for one in self._assets.values())
        with within("[params]"):
            found.append(self._params(names))
        for pair, entry in self._declared.markets.items():
            with within(f"market {pair}"):
                found.append(self._market(names.book(pair), entry))
        # Nothing trades on a half-made exchange: a halt comes first, and its lifting last.
        found.insert(0 if self._declared.params.get("halted") else len(found), self._halt())
        return [change for change in found if change.values]

    def _halt(self) -> Change:
        wanted = self._declared.params.get("halted", self._params_now.halted)
        values = differences({"halted": self._params_now.halted}, {"halted": wanted})
        if wanted:
            return Change("update", "params", values, [self._client.halt], ["stops all trading"])
        return Change(
            "update", "params", values, [self._client.resume], ["lifts the halt"], "halted"
        )

    def _create_asset(self, denom: str, entry: Entry) -> Change:
        if "decimals" not in entry:
            raise InvalidInput("a new asset needs decimals")
        later = {key: entry[key] for key in _SET_LATER if entry.get(key, False) is not False}
        options = cast(
            AssetOptions, {k: v for k, v in entry.items() if k not in (*_SET_LATER, "decimals")}
        )
        asset = catalog_input.new_asset(admin_requests.new_asset(denom, entry["decimals"], options))
        for other in self._assets.values():
            if (
                asset.symbol
                and other.symbol != other.denom
                and other.symbol.upper() == asset.symbol.upper()
            ):
                raise InvalidInput(f"the symbol {asset.symbol} is taken by {other.denom}")
        _check_features(later, entry.get("features", ()))
        if "extension" in entry:
            # A trader's install has no wasmtime. The exchange checks the module in any case.
            with suppress(ModuleNotFoundError):
                from crossbook_common.extensions.sandbox import check_module  # noqa: PLC0415

                check_module(entry["extension"])
        self._assets[denom] = asset
        steps: list[Callable[[], object]] = [
            partial(self._client.create_asset, denom, asset.decimals, **options)
        ]
        if later:
            steps.append(partial(self._client.update_asset, denom, **later))
        return Change("create", f"asset {denom}", differences({}, entry), steps)

    def _update_asset(self, denom: str, entry: Entry) -> Change:
        asset = self._existing[denom]
        now = asdict(asset) | {
            "features": tuple(sorted(asset.features)),
            "extension": asset.extension_sha256,
        }
        values = differences(now, entry)
        for key in _FIXED:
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

    def _params(self, names: Names) -> Change:
        wanted, now, reserve = self._declared.params.copy(), self._params_now, None
        wanted.pop("halted", None)
        if "order_reserve" in wanted:
            amount, name = wanted["order_reserve"]
            reserve = names.coin(name)
            wanted["order_reserve"] = (amount, reserve.name)
        catalog_input.param_changes(admin_requests.params(wanted, reserve))
        values = differences(asdict(now), wanted)
        changes = cast(ParamChanges, {key: value for key, value in wanted.items() if key in values})
        step, warnings = partial(self._client.update_params, **changes), []
        if "opened_markets_only" in changes:
            effect = "stops" if changes["opened_markets_only"] else "allows"
            warnings.append(f"{effect} new orders on pairs that were never opened")
        return Change("update", "params", values, [step], warnings)

    def _market(self, book: Book, entry: Entry) -> Change:
        pair = (book.base.denom, book.quote.denom)
        if frozenset(pair) in self._pairs:
            raise InvalidInput("this pair is declared twice, in one direction or the other")
        self._pairs.add(frozenset(pair))
        exists = self._existing.keys() >= set(pair)
        base, quote = (self._assets[denom] for denom in pair)
        return market_change(self._client, book, base, quote, entry, exists)


def _with_minimum(asset: catalog.Asset, least: Decimal | None) -> catalog.Asset:
    if least is None:
        return asset
    key = "quote_min_quantity"
    atoms = amount_from_display(key, spelled(key, least), asset.decimals)
    return replace(asset, quote_min_atoms=str(atoms))


def _check_features(changes: Entry, features: tuple[str, ...]) -> None:
    for key, feature in _NEEDS.items():
        if key in changes and feature not in features:
            raise InvalidInput(f"{key} needs the feature {feature}, which is given at creation")
