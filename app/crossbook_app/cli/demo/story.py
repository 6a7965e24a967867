"""The scripted trading that `crossbook demo` shows. Every number printed is the exchange's."""

from decimal import Decimal

from rich.console import RenderableType
from rich.padding import Padding
from rich.text import Text

from crossbook import Order
from crossbook.async_client import AsyncClient
from crossbook.orders import Place
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.ladder import ladder
from crossbook_app.cli.terminal.output import Cell, print_lines, table

PAIR, INVERSE = "BTC/USDT", "USDT/BTC"
# Each symbol maps to its denom, its decimals and the atoms that are worth a dollar.
_ASSETS = {"BTC": ("sat", 8, 1_000), "USDT": ("uusdt", 6, 1_000_000)}
_FUNDS = {"alice": {"BTC": 2, "USDT": 100_000}, "bob": {"USDT": 50_000}, "carol": {"USDT": 20_000}}
_QUOTES = [
    Place(PAIR, "sell", "0.5", 62_500, order_id="ask-1", account="alice"),
    Place(PAIR, "sell", "0.4", 62_550, order_id="ask-2", account="alice"),
    Place(PAIR, "sell", "0.75", 62_700, order_id="ask-3", account="alice"),
    Place(PAIR, "buy", "0.2", 62_400, order_id="bid-1", account="alice"),
    Place(PAIR, "buy", "0.45", 62_350, order_id="bid-2", account="alice"),
    Place(PAIR, "buy", "0.8", 62_200, order_id="bid-3", account="alice"),
]
SUGGESTED_COMMANDS = (
    f"buy {PAIR} 0.1 --price 62600 --account bob",
    "balances --account bob",
    f"trades {PAIR}",
    f"book {PAIR} --watch",
)


def heading(title: str, remark: str = "") -> None:
    print_lines(Text.assemble((title, "bold"), (f"  {remark}" if remark else "", "dim")))


def _section(title: str, remark: str, body: RenderableType) -> None:
    heading(title, remark)
    print_lines(Padding(body, (0, 0, 0, 2), expand=False), "")


async def run(client: AsyncClient) -> None:
    await client.update_params(order_reserve=(0, "CORE"))
    for symbol, (denom, decimals, ref) in _ASSETS.items():
        await client.create_asset(denom, decimals, symbol=symbol, unified_ref_amount=ref)
    market = await client.set_fees(PAIR, maker_bps=2, taker_bps=5)
    for account, funds in _FUNDS.items():
        for asset, amount in funds.items():
            await client.deposit(account, amount, asset)
    deposits = (
        f"{account} has {' and '.join(f'{amount} {asset}' for asset, amount in funds.items())}"
        for account, funds in _FUNDS.items()
    )
    fees = f"Makers pay {market.maker_fee_bps} basis points and takers {market.taker_fee_bps}."
    _section("Crossbook", "a throwaway exchange", Text(f"{', '.join(deposits)}.\n{fees}"))

    for quote in await client.submit(_QUOTES):
        if not isinstance(quote, Order):
            raise quote
    _section("alice quotes both sides", "", ladder(await client.order_book(PAIR)))

    bought = await client.buy(PAIR, "0.25", 62_600, account="bob", order_id="bob-1")
    _section("bob takes her best ask", "at her price, not at his limit", _outcome(bought))
    sold = await client.sell(INVERSE, 10_000, "0.0000159", account="carol", order_id="carol-1")
    remark = f"{INVERSE} is the inverse book, so she meets the same ask"
    _section("carol sells USDT for BTC", remark, _outcome(sold))

    await client.sync()
    _section("The book now", "", ladder(await client.order_book(PAIR)))
    await _show_balances(client)


def _outcome(order: Order) -> Text:
    base, quote = order.pair.split("/")
    spent, gained = (quote, base) if order.side == "buy" else (base, quote)
    return Text.assemble(
        tables.side(order.side),
        f" {order.quantity:f} {base} on {order.pair}, limit {order.price:f}: ",
        (order.status, "bold"),
        f"\npaid {order.sent:f} {spent} for {order.received:f} {gained}, ",
        f"less a fee of {order.fee:f} {gained}",
    )


async def _show_balances(client: AsyncClient) -> None:
    rows: list[list[Cell]] = []
    held = dict.fromkeys(_ASSETS, Decimal(0))
    for account in (*_FUNDS, (await client.params()).fee_account):
        rows.append([account])
        for asset in _ASSETS:
            balance = await client.balance(asset, account=account)
            rows[-1] += [balance.total, balance.locked or None]
            held[asset] += balance.total
    rows.append([Text("all", "bold"), held["BTC"], None, held["USDT"], None])
    deposited = {asset: sum(funds.get(asset, 0) for funds in _FUNDS.values()) for asset in _ASSETS}
    if held != deposited:
        raise RuntimeError(f"the accounts hold {held}, but {deposited} was deposited")
    headers = ["account", "BTC", "in orders", "USDT", "in orders"]
    _section("Balances", "they add up to the deposits, to the atom", table(headers, rows))
