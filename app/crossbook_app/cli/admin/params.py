"""`crossbook params` shows and sets the exchange's parameters."""

from typing import Annotated

import typer

from crossbook_app.cli.flags.exchange import OPERATE, AsJson, ExchangeOptions, ListsByDefault
from crossbook_app.cli.flags.options import fail, grouped
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

app, params = typer.Typer(), typer.Typer()
app.add_typer(
    params,
    name="params",
    help="Show and set the exchange's parameters.",
    cls=ListsByDefault,
    rich_help_panel=OPERATE,
)


@params.command("list")
@grouped
def list_params(exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """Show the parameters."""
    with exchange.public() as client:
        show(client.params(), as_json, tables.params)


@params.command("set")
@grouped
def set_params(
    changes: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...")],
    exchange: ExchangeOptions,
    as_json: AsJson = False,
) -> None:
    """Set parameters: `params set max_orders_per_denom=500 "order_reserve=0 CORE"`."""
    for change in changes:
        if "=" not in change:
            fail(f"{change!a} is not NAME=VALUE", 2)
    wanted = operator_input.params(dict(change.split("=", 1) for change in changes))
    with exchange.signed_in() as client:
        show(client.update_params(**wanted), as_json, tables.params)
