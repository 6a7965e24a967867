"""The flags that say which exchange a command talks to, and with which key."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from crossbook.blocking_client import Client
from crossbook.errors import InvalidInput, Unauthenticated
from crossbook.transport.connection import DEFAULT_ADDRESS, is_loopback
from crossbook_app.cli.flags import demo_key
from crossbook_app.cli.flags.options import (
    DEFAULT_DATA_DIR,
    argument,
    fail,
    flag,
    flag_only,
    read_secret,
)

AsJson = Annotated[bool, flag("Print JSON.", name="json")]
File = Annotated[Path, argument("FILE", "- is standard input.")]
DryRun = Annotated[bool, flag("Only show what would be done.")]
PairName = Annotated[str, argument("PAIR", "Such as BTC/USDT.")]
AccountName = Annotated[str, argument("ACCOUNT")]
AssetName = Annotated[str, argument("ASSET", "A symbol or a denom.")]
Limit = Annotated[int, flag("The most rows to show.", min=1)]
Account = Annotated[str, flag("Whom the operator's key acts for.")]


@dataclass(frozen=True, repr=False)
class ExchangeOptions:
    help_panel = "Connection"
    address: Annotated[str, flag("The gateway's HOST:PORT.")] = DEFAULT_ADDRESS
    key: Annotated[str | None, flag("An account's key, or the operator's.")] = None
    key_file: Annotated[Path | None, flag("A file that holds the key.")] = None
    data_dir: Annotated[Path, flag("With no key, use operator.key in this folder.")] = (
        DEFAULT_DATA_DIR
    )
    tls: Annotated[bool, flag("Use TLS with the usual roots.")] = False
    tls_ca: Annotated[Path | None, flag("Use TLS with these PEM roots.")] = None
    timeout: Annotated[float, flag("Seconds to keep repeating a request.", min=0.1)] = 30
    atoms: Annotated[bool, flag_only("Count in atoms.")] = False

    def public(self, key: str | None = None, account: str = "") -> Client:
        return Client(
            self.address,
            key,
            account=account,
            units="atoms" if self.atoms else "display",
            tls=self.tls,
            tls_ca=self.tls_ca,
            timeout=self.timeout,
        )

    @contextmanager
    def signed_in(self, account: str = "") -> Iterator[Client]:
        key, source = self._find_key()
        with self.public(key, account) as client:
            if key is None:
                # If no exchange is running, report that instead, since it is the likelier cause.
                client.params()
                fail("no key is set; give --key-file, or set CROSSBOOK_KEY", 2)
            try:
                yield client
            except Unauthenticated as error:
                raise Unauthenticated(f"the key from {source} was refused: {error}") from None
            except InvalidInput as error:
                if str(error).startswith("account '' "):
                    fail("the operator's key needs an account to act for; add --account NAME", 2)
                raise

    def has_key(self) -> bool:
        return self._find_key()[0] is not None

    def _find_key(self) -> tuple[str | None, str]:
        """Return the key and its source. A key found in a folder is sent only to loopback."""
        if given := read_secret("key", self.key, self.key_file):
            return given, str(self.key_file or "--key or CROSSBOOK_KEY")
        local = is_loopback(self.address)
        if local and (key_of_demo := demo_key.find(self.address)):
            return key_of_demo, "the running demo"
        file = os.environ.get("CROSSBOOK_OPERATOR_KEY_FILE")
        value = os.environ.get("CROSSBOOK_OPERATOR_KEY")
        if operator_key := read_secret("operator-key", value, Path(file) if file else None):
            return operator_key, file or "CROSSBOOK_OPERATOR_KEY"
        stored = self.data_dir / "operator.key"
        if local and os.access(stored, os.F_OK):
            return read_secret("key", None, stored), str(stored)
        return None, ""
