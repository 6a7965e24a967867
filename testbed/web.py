"""This module calls the HTTP API without a client library: `web.post("order", symbol=...)`."""

import hmac
import http.client
import json
import time
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from testbed.api import METHODS, Api, fresh


class HttpResponse(NamedTuple):
    status: int
    body: Any
    headers: Mapping[str, str]


class HttpError(Exception):
    def __init__(self, answer: HttpResponse) -> None:
        super().__init__(answer.status, answer.body)
        self.answer = answer


class HttpClient:
    """This is one HTTP connection. Given a key's id and secret, it signs requests as Binance's."""

    def __init__(self, port: int, key_id: str = "", secret: str = "", account: str = "") -> None:
        self.port, self.key_id, self.secret, self.account = port, key_id, secret, account
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

    def send(
        self, verb: str, path: str, body: str | bytes | None = None, **headers: str
    ) -> HttpResponse:
        """Send a request. An underscore in a header's name is sent as a hyphen."""
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        self.connection.request(verb, path, body, named)
        response = self.connection.getresponse()
        content = response.read()
        is_json = response.headers.get_content_type() == "application/json"
        return HttpResponse(
            response.status, json.loads(content) if is_json else content, dict(response.headers)
        )

    def rpc(self, name: str, key: str = "", **fields: object) -> HttpResponse:
        path = f"/{METHODS[name].containing_service.full_name}/{name}"
        keyed = {"Authorization": f"Bearer {key}"} if key else {}
        return self.send("POST", path, json.dumps(fields), Content_Type="application/json", **keyed)

    def sign(self, payload: str) -> str:
        return hmac.digest(self.secret.encode(), payload.encode(), "sha256").hex()

    def form(self, **params: object) -> str:
        if not self.secret:
            return urlencode(params)
        form = urlencode({"timestamp": now(), **params})
        return f"{form}&signature={self.sign(form)}"

    def signed_params(self, **params: object) -> dict[str, object]:
        """Return the parameters of a signed request on the WebSocket API."""
        params = {"apiKey": self.key_id, "timestamp": now(), **params}
        payload = "&".join(f"{name}={value}" for name, value in sorted(params.items()))
        return {**params, "signature": self.sign(payload)}

    def ask(self, verb: str, path: str, form: str) -> HttpResponse:
        if verb == "GET":
            return self.send(verb, f"/api/v3/{path}?{form}", X_MBX_APIKEY=self.key_id)
        return self.send(verb, f"/api/v3/{path}", form, X_MBX_APIKEY=self.key_id)

    def call(self, verb: str, path: str, **params: object) -> Any:
        answer = self.ask(verb, path, self.form(**params))
        if answer.status != 200:
            raise HttpError(answer)
        return answer.body

    def get(self, path: str, **params: object) -> Any:
        return self.call("GET", path, **params)

    def post(self, path: str, **params: object) -> Any:
        return self.call("POST", path, **params)

    def delete(self, path: str, **params: object) -> Any:
        return self.call("DELETE", path, **params)


def now() -> int:
    return time.time_ns() // 10**6


class HttpMarket:
    """This opens a new market, with a tick of 0.01 and a step of 0.001.

    A maker pays 0.1%, and a taker 0.2%. A decimal market takes 6 significant figures, and orders
    worth 5 or more of the quote.
    """

    def __init__(self, api: Api, port: int, is_decimal: bool = False) -> None:
        self.api, self.port, self.public = api, port, HttpClient(port)
        self.base, self.quote = fresh("B").upper(), fresh("Q").upper()
        self.symbol = self.base + self.quote
        self.names = {
            "base_denom": api.new_asset("base", symbol=self.base, decimals=18),
            "quote_denom": api.new_asset("quote", symbol=self.quote),
        }
        api.UpdateAsset(denom=self.names["quote_denom"], quote_min_quantity="5")
        lots = {"base_lot_size": str(10**15), "quote_lot_size": "1", "tick_size": "10000"}
        places = {"price_decimals": 2, "base_quantity_decimals": 3, "max_price_sig_figs": 6}
        api.OpenMarket(**self.names, **{"decimals": places} if is_decimal else {"lots": lots})
        api.SetFees(**self.names, maker_fee_bps=10, taker_fee_bps=20)

    def trader(self, **key: object) -> HttpClient:
        """Return a client for a new account with 1,000 of the base and 1,000,000 of the quote."""
        account = fresh("bot")
        self.api.deposit(account, self.names["base_denom"], 10**21)
        self.api.deposit(account, self.names["quote_denom"], 10**12)
        made = self.api.CreateApiKey(account=account, **key)
        return HttpClient(self.port, made.key_id, made.signing_secret, account)

    def terms(self, side: str, quantity: str, price: str, **more: object) -> dict[str, object]:
        usual = {"type": "LIMIT", "timeInForce": "GTC", "quantity": quantity, "price": price}
        terms = {"symbol": self.symbol, "side": side, **usual, **more}
        return {name: value for name, value in terms.items() if value is not None}

    def buy(self, trader: HttpClient, quantity: str, price: str, **more: object) -> Any:
        return trader.post("order", **self.terms("BUY", quantity, price, **more))

    def sell(self, trader: HttpClient, quantity: str, price: str, **more: object) -> Any:
        return trader.post("order", **self.terms("SELL", quantity, price, **more))
