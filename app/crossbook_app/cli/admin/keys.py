"""`crossbook keys` creates, lists and revokes API keys."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, get_args

import typer
from rich.text import Text

from crossbook.records import Scope
from crossbook_app.cli.flags.exchange import AsJson, ExchangeOptions
from crossbook_app.cli.flags.options import OPERATE, Commands, argument, fail, flag_only
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

app = Commands(OPERATE)
keys = app.add_group("keys", "Create, list and revoke keys.")
_Scope = StrEnum("_Scope", get_args(Scope))  # type: ignore[misc]


@dataclass(frozen=True)
class _KeyOwner:
    account: Annotated[str, argument("[ACCOUNT]", show_default=False)] = ""
    operator: Annotated[bool, flag_only("An operator, in place of an account.")] = False

    def __post_init__(self) -> None:
        if bool(self.account) == self.operator:
            fail("give either an account or --operator", 2)


@keys.command("create")
def create_key(
    owner: _KeyOwner,
    exchange: ExchangeOptions,
    label: Annotated[str, flag_only("For people to tell keys apart.")] = "",
    scope: Annotated[
        list[_Scope] | None, flag_only("May be repeated. With none, it has every right.")
    ] = None,
    expire_time: Annotated[
        str | None, flag_only("When it expires, such as 2030-01-31T17:00Z.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a new key for an account or an operator. It is shown this once."""
    scopes: Any = [word.value for word in scope] if scope else None
    end = operator_input.optional_timestamp("--expire-time", expire_time)
    with exchange.signed_in() as client:
        new = client.create_key(
            owner.account, operator=owner.operator, label=label, scopes=scopes, expire_time=end
        )
    # Standard output gets the key alone, for `> alice.key`.
    show(new, as_json, lambda _: Text(new.key))
    if not as_json:
        whom = owner.account or "an operator"
        typer.echo(f"key {new.key_id} acts for {whom}; it cannot be shown again", err=True)
        if new.signing_secret and owner.account:
            pair = f"the API key is {new.key_id} and the secret {new.signing_secret}"
            typer.echo(f"for a Binance client, {pair}", err=True)


@keys.command("list")
def list_keys(owner: _KeyOwner, exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """List an account's keys, or the operators'."""
    with exchange.signed_in() as client:
        show(client.keys(owner.account, operator=owner.operator), as_json, tables.keys)


@keys.command("revoke")
def revoke_key(
    key_id: Annotated[str, argument("KEY_ID")], exchange: ExchangeOptions, as_json: AsJson = False
) -> None:
    """Revoke a key, for open streams too."""
    with exchange.signed_in() as client:
        client.revoke_key(key_id)
    show({"revoked": key_id}, as_json, lambda _: f"key {key_id} is revoked")
