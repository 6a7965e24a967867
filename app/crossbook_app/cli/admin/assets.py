"""`crossbook assets` lists, creates and controls assets."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from crossbook.records import Asset, Feature
from crossbook_app.cli.admin.funds import FundsOptions, Reference
from crossbook_app.cli.flags.exchange import AccountName, AsJson, AssetName, ExchangeOptions
from crossbook_app.cli.flags.options import (
    OPERATE,
    Commands,
    ListsByDefault,
    argument,
    fail,
    flag_only,
)
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

app = Commands(OPERATE)
assets = app.add_group("assets", "List, create and control assets.", cls=ListsByDefault)
RefAmount = Annotated[str | None, flag_only("Atoms worth a dollar; sets derived grids.")]
TradeWith = Annotated[
    list[str] | None, flag_only("A denom that it may trade with; may be repeated.")
]
_Feature = StrEnum("_Feature", get_args(Feature))  # type: ignore[misc]


@assets.command("list")
def list_assets(exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """List the assets."""
    with exchange.public() as client:
        show(client.assets(), as_json, tables.assets)


def _show_asset(asset: Asset, as_json: bool) -> None:
    show(asset, as_json, lambda one: tables.assets([one]))


@assets.command("create")
def create_asset(
    denom: Annotated[str, argument("DENOM", "The name of one atom.")],
    decimals: Annotated[int, flag_only("A whole unit is 10^decimals atoms.")],
    exchange: ExchangeOptions,
    symbol: Annotated[str, flag_only("The name of a whole unit, such as BTC.")] = "",
    unified_ref_amount: RefAmount = None,
    admin: Annotated[str, flag_only("The account that controls it.")] = "",
    feature: Annotated[list[_Feature] | None, flag_only("May be repeated.")] = None,
    trade_with: TradeWith = None,
    extension: Annotated[Path | None, flag_only("A WebAssembly module.")] = None,
    as_json: AsJson = False,
) -> None:
    """Create an asset: `assets create sat --symbol BTC --decimals 8`."""
    features: list[Any] = [word.value for word in feature or ()]
    with exchange.signed_in() as client:
        created = client.create_asset(
            denom,
            decimals,
            symbol=symbol,
            unified_ref_amount=unified_ref_amount,
            admin=admin,
            features=features,
            denoms_to_trade_with=trade_with or (),
            extension=operator_input.read_wasm_module(extension) if extension else b"",
        )
    _show_asset(created, as_json)


@assets.command("update")
def update_asset(
    asset: AssetName,
    exchange: ExchangeOptions,
    unified_ref_amount: RefAmount = None,
    trade_with: TradeWith = None,
    trade_with_any: Annotated[bool, flag_only("Empty the --trade-with list.")] = False,
    frozen: Annotated[
        bool | None,
        typer.Option("--freeze/--unfreeze", help="Freeze or unfreeze it for every account."),
    ] = None,
    quote_min_quantity: Annotated[
        str | None, flag_only("Lets it quote decimal markets, from this value.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change what can be changed about an asset."""
    if trade_with and trade_with_any:
        fail("give --trade-with or --trade-with-any, not both", 2)
    with exchange.signed_in() as client:
        updated = client.update_asset(
            asset,
            unified_ref_amount=unified_ref_amount,
            denoms_to_trade_with=[] if trade_with_any else trade_with or None,
            globally_frozen=frozen,
            quote_min_quantity=quote_min_quantity,
        )
    _show_asset(updated, as_json)


@assets.command()
def freeze(funds: FundsOptions) -> None:
    """Set how much of an account's funds is frozen."""
    with funds.exchange.signed_in() as client:
        client.set_frozen(funds.account, funds.amount, funds.asset)
    funds.report(f"is frozen for {funds.account}")


@assets.command()
def whitelist(funds: FundsOptions) -> None:
    """Set the most that an account may hold."""
    with funds.exchange.signed_in() as client:
        client.set_whitelist_limit(funds.account, funds.amount, funds.asset)
    funds.report(f"is the limit for {funds.account}")


@assets.command()
def clawback(funds: FundsOptions, reference: Reference = None) -> None:
    """Move an account's unlocked funds to the asset's admin."""
    funds.move("clawback", "clawed back from", reference)


@assets.command()
def cancel_orders(
    account: AccountName, asset: AssetName, exchange: ExchangeOptions, as_json: AsJson = False
) -> None:
    """Cancel an account's orders that buy or sell an asset."""
    with exchange.signed_in() as client:
        count = client.cancel_orders_by_asset(account, asset)
    show({"canceled": count}, as_json, lambda _: f"canceled {count}")


@assets.command()
def holders(asset: AssetName, exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """List the accounts that hold an asset."""
    with exchange.signed_in() as client:
        show(client.holders(asset), as_json, tables.holders)


@assets.command()
def supply(asset: AssetName, exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """Show an asset's deposits less its withdrawals."""
    with exchange.signed_in() as client:
        amount = client.supply(asset)
    show({"asset": asset, "supply": amount}, as_json, lambda _: f"{amount:f} {asset}")
