"""`crossbook halt` and `crossbook resume` stop and restart trading."""

from typing import Annotated

from crossbook_app.cli.admin.markets import print_market
from crossbook_app.cli.flags.exchange import AsJson, ExchangeOptions
from crossbook_app.cli.flags.options import OPERATE, Commands, argument, fail
from crossbook_app.cli.terminal.output import show

app = Commands(OPERATE)
OnePair = Annotated[str | None, argument("[PAIR]", "Only this pair.")]


@app.command()
def halt(exchange: ExchangeOptions, pair: OnePair = None, as_json: AsJson = False) -> None:
    """Stop all trading, or one pair's. Orders stay, and can be canceled."""
    with exchange.signed_in() as client:
        if pair is None:
            message = "halted; nothing trades until `crossbook resume`"
            show(client.halt(), as_json, lambda _: message)
        elif (market := client.market(pair)).state == "closed":
            print_market(market, as_json)
        else:
            print_market(client.update_market(pair, state="cancel_only"), as_json)


@app.command()
def resume(exchange: ExchangeOptions, pair: OnePair = None, as_json: AsJson = False) -> None:
    """Lift the halt, or set one pair trading."""
    with exchange.signed_in() as client:
        if pair is None:
            show(client.resume(), as_json, lambda _: "resumed; each pair is in its own state again")
        elif client.market(pair).state == "closed":
            fail(f"{pair} is closed; to list it again, use `crossbook markets update --state`")
        else:
            print_market(client.update_market(pair, state="trading"), as_json)
