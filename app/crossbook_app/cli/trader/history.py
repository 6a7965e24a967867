"""The commands that read the history."""

from enum import StrEnum
from typing import Annotated

import typer

from crossbook_app.cli.flags.exchange import Exchange, one_off
from crossbook_app.cli.flags.options import fail, grouped
from crossbook_app.cli.flags.period import Period
from crossbook_app.cli.terminal.long_lists import Form

app = typer.Typer()
_PANEL = "History"
_ORDERS = (
    "create_time update_time number account order_id pair side market time_in_force price "
    "stop_price quantity display_quantity quote_quantity filled status shortfall sent received fee"
)
_FILLS = "time pair trade_id order_id side maker price quantity quote_quantity fee fee_asset"
_TRADES = (
    "time pair trade_id taker_side price quantity quote_quantity taker_account taker_order "
    "maker_account maker_order"
)


class Subject(StrEnum):
    TRADES = "trades"
    ORDERS = "orders"


@app.command(rich_help_panel=_PANEL)
@grouped
def statement(
    period: Period,
    form: Form,
    exchange: Exchange,
    account: Annotated[
        str, typer.Argument(metavar="ACCOUNT", help="With an account's key, its own if unset.")
    ] = "",
) -> None:
    """List every change of an account's funds, oldest first."""
    bounds = period.bounds()
    with exchange.signed_in(account) as client:
        if not account and not client.identity().account:
            fail("the operator's key needs an account: crossbook statement ACCOUNT", 2)
        columns = "time asset kind change balance reference event"
        form.write(client.statement(**bounds), columns, "no movements")


@app.command(rich_help_panel=_PANEL)
@grouped
def export(
    subject: Annotated[Subject, typer.Argument(metavar="trades|orders", case_sensitive=False)],
    period: Period,
    form: Form,
    exchange: Exchange,
    account: Annotated[
        str, one_off("account", "Only this account's, and its side of each trade.")
    ] = "",
) -> None:
    """Write trades or orders as CSV, oldest first: `export trades > trades.csv`."""
    bounds = period.bounds()
    with exchange.signed_in(account) as client:
        if subject is Subject.ORDERS:
            form.write(client.export_orders(**bounds), _ORDERS, "", "create_time")
        elif account or client.identity().account:
            form.write(client.export_fills(**bounds), _FILLS, "")
        else:
            form.write(client.export_trades(**bounds), _TRADES, "")


@app.command(rich_help_panel=_PANEL)
@grouped
def report(period: Period, form: Form, exchange: Exchange) -> None:
    """Show volume and fees by day and market."""
    bounds = period.bounds()
    with exchange.signed_in() as client:
        columns = "day pair trades volume quote_volume base_fees quote_fees"
        form.write(client.daily_totals(**bounds), columns, "no trades", "day")


@app.command(rich_help_panel=_PANEL)
@grouped
def trail(period: Period, form: Form, exchange: Exchange) -> None:
    """List what operators and assets' admins have changed, with which key."""
    bounds = period.bounds()
    with exchange.signed_in() as client:
        form.write(client.actions(**bounds), "time key_id key_account name details", "no actions")
