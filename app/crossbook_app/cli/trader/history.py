"""The commands that read the history."""

from typing import Annotated, Literal

from crossbook_app import order_fields
from crossbook_app.cli.flags.exchange import ExchangeOptions
from crossbook_app.cli.flags.options import Commands, argument, fail, flag_only
from crossbook_app.cli.flags.period import Period
from crossbook_app.cli.terminal.long_lists import OutputOptions

app = Commands("History")
# An optional field follows the price if it is a price, and otherwise the quantity.
_NOT_PRICES = [name for name in order_fields.OPTIONAL if name not in order_fields.PRICES]
_ORDER_COLUMNS = (
    "create_time update_time number account order_id pair side market time_in_force "
    f"price {' '.join(order_fields.PRICES)} quantity {' '.join(_NOT_PRICES)} "
    "filled status shortfall sent received fee"
)
_FILL_COLUMNS = "time pair trade_id order_id side maker price quantity quote_quantity fee fee_asset"
_TRADE_COLUMNS = (
    "time pair trade_id taker_side price quantity quote_quantity taker_account taker_order "
    "maker_account maker_order"
)


@app.command()
def statement(
    period: Period,
    output: OutputOptions,
    exchange: ExchangeOptions,
    account: Annotated[str, argument("ACCOUNT", "With an account's key, its own if unset.")] = "",
) -> None:
    """List every change of an account's funds, oldest first."""
    bounds = period.bounds()
    with exchange.signed_in(account) as client:
        if not account and not client.identity().account:
            fail("the operator's key needs an account: crossbook statement ACCOUNT", 2)
        columns = "time asset kind change balance reference event"
        output.write(client.statement(**bounds), columns, "no movements")


@app.command()
def export(
    subject: Annotated[
        Literal["trades", "orders"], argument("trades|orders", case_sensitive=False)
    ],
    period: Period,
    output: OutputOptions,
    exchange: ExchangeOptions,
    account: Annotated[str, flag_only("Only this account's, and its side of each trade.")] = "",
) -> None:
    """Write trades or orders as CSV, oldest first: `export trades > trades.csv`."""
    bounds = period.bounds()
    with exchange.signed_in(account) as client:
        if subject == "orders":
            output.write(client.export_orders(**bounds), _ORDER_COLUMNS, "", "create_time")
        elif account or client.identity().account:
            output.write(client.export_fills(**bounds), _FILL_COLUMNS, "")
        else:
            output.write(client.export_trades(**bounds), _TRADE_COLUMNS, "")


@app.command()
def report(period: Period, output: OutputOptions, exchange: ExchangeOptions) -> None:
    """Show volume and fees by day and market."""
    bounds = period.bounds()
    with exchange.signed_in() as client:
        columns = "day pair trades volume quote_volume base_fees quote_fees"
        output.write(client.daily_totals(**bounds), columns, "no trades", "day")


@app.command()
def trail(period: Period, output: OutputOptions, exchange: ExchangeOptions) -> None:
    """List what operators and assets' admins have changed, with which key."""
    bounds = period.bounds()
    with exchange.signed_in() as client:
        output.write(client.actions(**bounds), "time key_id key_account name details", "no actions")
