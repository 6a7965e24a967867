"""`crossbook halt` and `crossbook resume` stop and restart trading."""

from typing import Annotated

import typer

from crossbook_app.cli.admin.markets import print_market
from crossbook_app.cli.flags.exchange import OPERATE, AsJson, ExchangeOptions
from crossbook_app.cli.flags.options import fail, grouped
from crossbook_app.cli.terminal.output import show

app = typer.Typer()
OnePair = Annotated[str | None, typer.Argument(metavar="[PAIR]", help="Only this pair.")]


@app.command(rich_help_panel=OPERATE)
@grouped
def halt(exchange: ExchangeOptions, pair: OnePair = None, as_json: AsJson = False) -> None:
    """Stop all trading, or one pair's. Orders stay, and can be canceled."""
    with exchange.signed_in() as client:
        if pair is None:
            show(
                client.halt(), as_json, lambda _: "halted; nothing trades until `crossbook resume`"
            )
        elif (market := client.market(pair)).state == "closed":
            print_market(market, as_json)
        else:
            print_market(client.update_market(pair, state="cancel_only"), as_json)


@app.command(rich_help_panel=OPERATE)
@grouped
def resume(exchange: ExchangeOptions, pair: OnePair = None, as_json: AsJson = False) -> None:
    """Lift the halt, or set one pair trading."""
    with exchange.signed_in() as client:
        if pair is None:
            show(client.resume(), as_json, lambda _: "resumed; each pair is in its own state again")
        elif client.market(pair).state == "closed":
            fail(f"{pair} is closed; to list it again, use `crossbook markets update --state`")
        else:
            print_market(client.update_market(pair, state="trading"), as_json)
