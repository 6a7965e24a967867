"""`crossbook params` shows and sets the exchange's parameters."""

from typing import Annotated

from crossbook_app.cli.flags.exchange import AsJson, ExchangeOptions
from crossbook_app.cli.flags.options import OPERATE, Commands, ListsByDefault, argument, fail
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

app = Commands(OPERATE)
params = app.add_group("params", "Show and set the exchange's parameters.", cls=ListsByDefault)


@params.command("list")
def list_params(exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """Show the parameters."""
    with exchange.public() as client:
        show(client.params(), as_json, tables.params)


@params.command("set")
def set_params(
    changes: Annotated[list[str], argument("NAME=VALUE...")],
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
