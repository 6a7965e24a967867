"""The client rewrites the exchange's messages in the caller's names and units.

The exchange names assets by denom and counts in atoms, except in the refusal of an order that was
written in whole units. Its shards store their messages for replay, so the wording is fixed, and
each message is recognized here by a template. Only a template's fields are rewritten: an account,
an order id or a reference that looks like a denom stays as it is, and so does an unknown message.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache

from crossbook.transport.asset_directory import AssetDirectory

_DENOM = r"[A-Za-z][\w/:.-]*"
_FIELDS = {
    "asset": _DENOM,
    "assets": rf"{_DENOM}(?:, {_DENOM})*",
    "pair": _DENOM,
    "amount": rf"[0-9]+ {_DENOM}",
    "price": r"[0-9]+(?:e-?[0-9]+)?",
}
# A template is a regular expression for the start of a message, with fields in braces.
_TRADE_WITH = r"\S+ trades only with {assets}"
_TEMPLATES = (
    # These are about the state of a pair or an asset.
    r"{pair} is (?:closed$|cancel-only;|post-only;|not an opened market,)",
    r"{pair} is not an opened market, so it has no grid to change; it is open as {pair}",
    r"(?:this pair trades|the pair is open) as {pair}",
    r"{asset} (?:is blocked from trading|is globally frozen|trades only with )",
    _TRADE_WITH,
    # These are about an order.
    r"\w+ {price} is off the tick of {pair}; use a multiple of {price}",
    r"\w+ \S+ \S+ is off the step of {pair};",
    r"\w+ \S+ has too many significant figures; {pair} takes",
    r"(?:price x quantity|quote_quantity) is \S+ \S+; {pair} takes",
    r"(?:a market order on|display_quantity needs an opened market, and) {pair} ",
    r"(?:a post-only order at|the tick is being changed, and) {price} ",
    r"the last trade is at or \w+ the stop_price, {price};",
    r"\S+ may have [0-9]+ open orders in {asset};",
    r"the extension of {asset} ",
    r"(?:only|the order needs) .* the operator can deposit {asset} to the account",
    # These are about a grid.
    r"base_quantity_decimals is [0-9]+; {asset} allows",
    r"price_decimals .* must be at most {asset}'s",
    r"\w+_lot_size .* one whole {asset}",
    r"{asset} has no (?:quote_min_quantity;|admin to claw)",
    # These are about money, and the rights over an asset.
    r"\S+ has {amount} (?:available|unlocked), not {amount}",
    r"the whitelist limit of \S+ leaves room for {amount}, not {amount};",
    r"reference \S+ was a \w+ of {amount}",
    r"a deposit of {amount} would",
    r"only the operator and the admin of {asset} may",
    r"this needs FEATURE_\w+, which {asset} was",
)


@dataclass(frozen=True)
class MessageRewriter:
    assets: AssetDirectory

    def rewrite(self, message: str) -> str:
        """Rewrite a message that the exchange wrote in atoms and denoms."""
        return self._apply_templates(message, _TEMPLATES)

    def rewrite_command_refusal(self, message: str) -> str:
        """Rewrite the refusal of a place or a modify.

        For a command in whole units the gateway has already done so, except in a list of denoms. A
        symbol that it wrote must not be read as a denom.
        """
        return self.rewrite(message) if self.assets.in_atoms else self.rewrite_denom_lists(message)

    def rewrite_denom_lists(self, message: str) -> str:
        """Rewrite only the lists of denoms, in a message that otherwise has symbols already."""
        return self._apply_templates(message, (_TRADE_WITH,))

    def _apply_templates(self, message: str, templates: tuple[str, ...]) -> str:
        writers: dict[str, Callable[[str], str]] = {
            "asset": self._asset,
            "assets": lambda denoms: ", ".join(map(self._asset, denoms.split(", "))),
            "pair": self._pair,
            "amount": self._amount,
            "price": lambda price: f"{Decimal(price):f}",
        }
        fields: dict[tuple[int, int], str] = {}
        for pattern, kinds in map(_compiled, templates):
            if found := pattern.match(message):
                fields |= {found.span(at): kind for at, kind in enumerate(kinds, 1)}
        for (start, end), kind in sorted(fields.items(), reverse=True):
            message = message[:start] + writers[kind](message[start:end]) + message[end:]
        return message

    def _asset(self, denom: str) -> str:
        asset = self.assets.known.get(denom)
        return denom if asset is None else asset.name

    def _pair(self, denoms: str) -> str:
        """Rewrite a pair only if it splits in exactly one way, since denoms may hold slashes."""
        known = self.assets.known
        splits = [(denoms[:at], denoms[at + 1 :]) for at, mark in enumerate(denoms) if mark == "/"]
        known_splits = [split for split in splits if known.keys() >= set(split)]
        return "/".join(map(self._asset, known_splits[0])) if len(known_splits) == 1 else denoms

    def _amount(self, text: str) -> str:
        """Rewrite an amount. One that stays in atoms keeps its denom, which names one atom."""
        atoms, denom = text.split(" ")
        asset = None if self.assets.in_atoms else self.assets.known.get(denom)
        return text if asset is None else f"{asset.amount(atoms):f} {asset.name}"


@cache
def _compiled(template: str) -> tuple[re.Pattern[str], list[str]]:
    """Return the template's pattern, and the kind of field in each of its groups."""
    field = re.compile(r"\{(\w+)\}")
    pattern = field.sub(lambda kind: f"({_FIELDS[kind[1]]})", template)
    return re.compile(pattern), field.findall(template)
