"""This module creates a pair with symbols and decimals, for tests that count in whole units."""

import re
import shlex
from pathlib import Path

from testbed.api import fresh

ROOT = Path(__file__).parents[2]


class Venue:
    """This is a new pair like BTC/USD, with a tick of 0.0001 and a step of 0.00000001."""

    def __init__(self, api):
        self.api = api
        self.base, self.quote = fresh("B").upper(), fresh("Q").upper()
        self.base_denom = api.new_asset("ibc/sat", symbol=self.base, decimals=8)
        self.quote_denom = api.new_asset("uusd", symbol=self.quote, decimals=6)
        self.pair, self.inverse = f"{self.base}/{self.quote}", f"{self.quote}/{self.base}"

    def trader(self):
        """Return a new account with 100 of the base and 1,000,000 of the quote, and its key."""
        account = fresh("trader")
        self.api.deposit(account, self.base_denom, 100 * 10**8)
        self.api.deposit(account, self.quote_denom, 10**12)
        return account, self.api.CreateApiKey(account=account).key


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def sessions(page):
    """Yield the words and the output lines of each `$ crossbook ...` in a page's console blocks."""
    for block in code_blocks(page, "console"):
        for entry in re.split(r"(?m)^\$ ", block.replace("\\\n", ""))[1:]:
            command, *shown = entry.splitlines()
            yield shlex.split(command, comments=True), shown


def is_shown(out, shown):
    """Return whether a command printed those lines, where `...` stands for any lines."""
    lines = ("(.*\n)*" if line == "..." else f"{re.escape(line)} *\n" for line in shown)
    return re.fullmatch("".join(lines), out) is not None
