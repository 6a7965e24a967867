"""The operator's commands that move money, and that look up references and accounts."""

from dataclasses import dataclass
from typing import Annotated

from crossbook.orders import new_id
from crossbook_app.cli.flags.exchange import AccountName, AsJson, AssetName, ExchangeOptions
from crossbook_app.cli.flags.options import OPERATE, Commands, argument, flag_only, interrupted
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show

app = Commands(OPERATE)
Amount = Annotated[str, argument("AMOUNT", "Such as 2.5.")]
Reference = Annotated[str | None, flag_only("Money moves once under a reference; random if unset.")]


@dataclass(frozen=True)
class FundsOptions:
    account: AccountName
    amount: Amount
    asset: AssetName
    exchange: ExchangeOptions
    as_json: AsJson = False

    def move(self, method: str, summary: str, reference: str | None, **payee: str) -> None:
        reference = new_id() if reference is None else reference
        with self.exchange.signed_in() as client:
            try:
                answer = getattr(client, method)(
                    self.account, amount=self.amount, asset=self.asset, reference=reference, **payee
                )
            except KeyboardInterrupt:
                interrupted(f"repeat it with the reference {reference}")
        repeated = answer if isinstance(answer, bool) else answer.repeated
        summary = f"{summary} {self.account} under the reference {reference}"
        if repeated:
            summary = f"had already been {summary}; nothing moved now"
        self.report(summary, **payee, reference=reference, repeated=repeated)

    def report(self, summary: str, **more: str | bool) -> None:
        done = {"account": self.account, "amount": self.amount, "asset": self.asset, **more}
        show(done, self.as_json, lambda _: f"{self.amount} {self.asset} {summary}")


@app.command()
def deposit(funds: FundsOptions, reference: Reference = None) -> None:
    """Credit an account: `deposit alice 1000 USDT`."""
    funds.move("deposit", "deposited to", reference)


@app.command()
def withdraw(funds: FundsOptions, reference: Reference = None) -> None:
    """Debit an account's available funds."""
    funds.move("withdraw", "withdrawn from", reference)


@app.command()
def transfer(
    account: Annotated[str, argument("FROM", "The reference is this account's.")],
    to_account: Annotated[str, argument("TO")],
    amount: Amount,
    asset: AssetName,
    exchange: ExchangeOptions,
    reference: Reference = None,
    as_json: AsJson = False,
) -> None:
    """Move available funds between accounts: `transfer alice bob 10 USDT`."""
    funds = FundsOptions(account, amount, asset, exchange, as_json)
    funds.move("transfer", f"transferred to {to_account} from", reference, to_account=to_account)


@app.command("reference")
def show_reference(
    account: AccountName,
    reference: Annotated[str, argument("REFERENCE")],
    exchange: ExchangeOptions,
    clawback: Annotated[
        str | None, flag_only("Look among the clawbacks of this asset.", metavar="ASSET")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what moved under one of an account's references."""
    with exchange.signed_in() as client:
        moved = client.reference(account, reference, clawback_asset=clawback)
    show(moved, as_json, tables.movement)


@app.command()
def accounts(exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """List the accounts that hold anything, one a line."""
    with exchange.signed_in() as client:
        show(client.accounts(), as_json, lambda names: "\n".join(names) or "no account holds funds")
