"""This module creates a pair with symbols and decimals, for tests that count in whole units."""

from testbed.api import fresh


class Instrument:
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
