"""These tests run `apply` and `submit` against a real exchange."""

import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from testbed.api import fresh
from tests.support.relay import Relay


@pytest.fixture
def apply(cli):
    """Apply TOML in which each @ stands for this test's own suffix."""
    suffix = fresh("")

    def run(text, *flags, encoding="utf-8"):
        Path("exchange.toml").write_text(text.replace("@", suffix), encoding)
        ran = cli("apply exchange.toml", *flags)
        ran.out, ran.err = ran.out.replace(suffix, "@"), ran.err.replace(suffix, "@")
        return ran

    return run


DECLARED = """
[assets.a@]
symbol = "A@"
decimals = 8
features = ["restrict_dex", "freezing"]
unified_ref_amount = 0.1

[assets.b@]
decimals = 6
quote_min_quantity = 0.50

[markets."A@/b@"]
price_decimals = 1
base_quantity_decimals = 5
max_price_sig_figs = 7
taker_fee_bps = 5
"""


def test_apply_shows_then_makes_only_what_differs(apply):
    planned = apply(DECLARED, "--dry-run", "--json").json
    subjects = [change["subject"] for change in planned["changes"]]
    assert (planned["applied"], subjects) == (False, ["asset a@", "asset b@", "market A@/b@"])
    assert apply(DECLARED, "--json").json == {**planned, "applied": True}
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert apply(DECLARED.replace("\n", "\r\n"), encoding=encoding).out == "nothing to change\n"

    changed = DECLARED.replace(
        "= 0.1", '= 0.1\nglobally_frozen = true\ndenoms_to_trade_with = ["b@"]'
    )
    changed = changed.replace("taker_fee_bps = 5", "maker_fee_bps = 1")

    assert apply(changed).out.splitlines() == [
        "~ asset a@",
        "    globally_frozen: false -> true",
        "    denoms_to_trade_with: [] -> [b@]",
        "~ market A@/b@",
        "    maker_fee_bps: 0 -> 1",
        "",
        "2 changes made",
    ]
    assert apply(changed).out == apply(DECLARED).out == "nothing to change\n"


def test_a_mistake_is_named_and_changes_nothing(apply):
    apply(DECLARED)
    new = "[assets.c@]\ndecimals = 2\n"
    grid = "price_decimals = 1\nbase_quantity_decimals = 1\nmax_price_sig_figs = 7"
    for mistake, saying in [
        ("[asset.x]", "unknown key 'asset'; did you mean assets?"),
        ("[assets.a@]\ndecimal = 8", "asset a@: unknown key 'decimal'; did you mean decimals?"),
        ("[assets.a@]\ndecimals = 9", "decimals is 8 for good, and cannot become 9"),
        ('[assets.a@]\nfeatures = ["freezing"]', "features is [freezing, restrict_dex] for good"),
        ("[assets.a@]\nunified_ref_amount = 0", "must be above 0"),
        ('[assets.a@]\nunified_ref_amount = "1,000"', "'1,000' is not a plain decimal"),
        ("[assets.b@]\nglobally_frozen = true", "needs the feature freezing"),
        ("[assets.b@]\nquote_min_quantity = 1e-7", "finer than one atom"),
        ('[assets.d@]\nsymbol = "D@"', "a new asset needs decimals"),
        ('[assets.d@]\ndecimals = 1\nsymbol = "a@"', "the symbol a@ is taken by a@"),
        ('[assets.d@]\ndecimals = 1\nfeatures = ["frezing"]', "is not one of whitelisting"),
        ("[assets.d@]\ndecimals = true", "decimals is True; give a whole number"),
        ('[assets.d@]\ndecimals = 1\nextension = "none.wasm"', "cannot read the extension"),
        ('[assets.d@]\ndecimals = 1\nextension = "exchange.toml"', "is not WebAssembly"),
        ('[assets."d d"]\ndecimals = 1', "denom 'd d' is not valid"),
        (f'[markets."A@/b@"]\n{grid.replace("= 1", "= 5")}', "must be at most b@'s 6"),
        (
            f'[markets."A@/b@"]\n{grid.replace("quantity_decimals = 1", "quantity_decimals = 9")}',
            "A@ allows at most 8",
        ),
        ('[markets."A@/b@"]\nstate = "halted"', "give one of trading, post_only"),
        ('[markets."A@/b@"]\nprice_band_bps = -1', "price_band_bps -1 is out of range"),
        ("[params]\nhalted = 1", "give true or false"),
        (f'[markets."b@/A@"]\n{grid}', "the pair is open as A@/b@"),
        (f'[markets."b@/c@"]\n{grid}', "c@ has no quote_min_quantity"),
        ('[markets."b@/c@"]\nprice_decimals = 1', "a grid needs all of"),
        ('[markets."b@/c@"]\nmaker_fee_bps = 10001', "use 0 to 10000"),
        ('[markets."b@/c@"]\n[markets."c@/b@"]', "declared twice"),
        ('[markets."b@/nope"]', "no asset has the symbol or denom 'nope'"),
        ("[[markets]]", 'under a heading like [markets."BTC/USDT"]'),
        ("[params]\ncandle_history = 5", "[params]: candle_history is 5; use 1440"),
        ("[params]\norder_reserve = 5", 'such as "10 CORE"'),
        (
            "[params]\nfee_account = \u201cfees\u201d",
            "line 4, column 15); the file has curly quotes",
        ),
    ]:
        assert apply(new + mistake).failed(2, saying), mistake
    assert apply("").failed(2, "it declares nothing")
    assert apply(new, "--dry-run").out.startswith("+ asset c@")


def test_apply_says_what_it_cancels_and_lifts_only_what_the_file_names(apply, cli):
    apply(DECLARED)
    stopped = DECLARED.replace("price_decimals = 1", "price_decimals = 0")
    stopped += 'state = "Closed"\nprice_band_bps = 500\n[params]\nhalted = true\n'
    try:
        assert apply(stopped).out.splitlines() == [
            "~ params",
            "    halted: false -> true",
            "    ! stops all trading",
            "~ market A@/b@",
            "    price_decimals: 1 -> 0",
            "    state: trading -> closed",
            "    price_band_bps: 0 -> 500",
            "    ! cancels the orders that do not fit the new grid",
            "    ! cancels every order of the pair, in both directions",
            "",
            "2 changes made",
        ]
        assert apply(f"{DECLARED}[params]\nopened_markets_only = true").status == 0
        assert apply(stopped.replace("price_decimals = 0", "price_decimals = 1")).out == (
            "nothing to change\n"
        )

        lifted = f'{DECLARED}state = "trading"\n[params]\nhalted = false'
        saying = "(market A@/b@: state closed -> trading; params: halted true -> false)"
        assert apply(lifted).failed(2, saying)
        assert saying in apply(lifted, "--dry-run").err
        changes = apply(lifted, "--json", "--resume").json["changes"]
        assert [change["warnings"] for change in changes] == [
            ["lets the pair trade again"],
            ["lifts the halt"],
        ]
        assert apply(lifted).out == "nothing to change\n"
    finally:
        assert cli("params set halted=false opened_markets_only=false").status == 0


def test_apply_tightens_freely_and_loosens_only_when_told(apply):
    def stating(state, frozen):
        text = DECLARED.replace("= 0.1", f"= 0.1\nglobally_frozen = {frozen}")
        return f'{text}state = "{state}"'

    for state in ("trading", "post_only", "cancel_only"):
        assert apply(stating(state, "true")).status == 0

    assert apply(stating("post_only", "true")).failed(2, "state cancel_only -> post_only")
    assert apply(stating("cancel_only", "false")).failed(2, "globally_frozen true -> false")
    assert apply(stating("cancel_only", "true")).out == "nothing to change\n"
    assert apply(stating("post_only", "false"), "--resume").out.endswith("2 changes made\n")


@pytest.mark.parametrize(("state", "stopped_first"), [("cancel_only", True), ("trading", False)])
def test_a_pair_takes_no_order_between_its_state_and_its_grid(
    apply, cli, instrument, exchange, state, stopped_first
):
    cli(f"markets update {instrument.pair} --state closed")
    grid = "base_lot_size = 1000000\nquote_lot_size = 1\ntick_size = 1000"
    with Relay(exchange.target) as relay:
        text = f'[markets."{instrument.pair}"]\n{grid}\nstate = "{state}"'
        apply(text, "--address", relay.address, "--resume")

    calls = [name for name in relay.requests if name in ("UpdateMarket", "OpenMarket")]
    assert calls == sorted(("UpdateMarket", "OpenMarket"), reverse=stopped_first)


def test_apply_uploads_an_extension_and_sets_a_reserve_in_a_new_asset(apply, api):
    module = Path("allow.wat")
    module.write_text("""(module (memory (export "memory") 1)
        (func (export "allocate") (param i32) (result i32) i32.const 0)
        (func (export "place_order") (param i32 i32) (result i32) i32.const 0))""")
    text = f"""
        params.order_reserve = "0.5 R@"
        [assets.r@]
        symbol = "R@"
        decimals = 3
        features = ["extension"]
        extension = "{module}"
    """
    try:
        assert apply(text).out.endswith("2 changes made\n")
        assert api.GetParams().params.order_reserve.amount == "500"
        assert apply(text).out == "nothing to change\n"
    finally:
        api.lift_limits()


@pytest.fixture
def submit(cli, instrument):
    """Submit rows on the venue's pair for one account."""
    account, _ = instrument.trader()

    def run(rows, *flags):
        lines = ["side,quantity,price,pair", *(f"{row},{instrument.pair}" for row in rows)]
        Path("orders.csv").write_text("\n".join(lines))
        return cli(f"submit orders.csv --account {account}", *flags)

    run.account = account
    run.open = lambda: sorted(
        (order["quantity"], order["price"])
        for order in cli(f"orders --json --account {account}").json
    )
    return run


def test_refused_rows_are_reported_by_line_and_a_second_run_doubles_nothing(
    submit, cli, instrument
):
    first = submit(["sell,1,10", "sell,1,10.00001", "sell,1,10", "sell,500,11"])
    assert (first.status, first.out.splitlines()[0]) == (1, "4 rows: 2 open, 2 refused")
    assert [(line[:7], line.split()[-1]) for line in first.err.splitlines()] == [
        ("line 3:", "(PRICE_TICK)"),
        ("line 5:", "(INSUFFICIENT_FUNDS)"),
    ]

    assert submit(["sell,5,11", "sell,1.0,10.00", "SELL,1,10"]).status == 0
    denoms = f"{instrument.base_denom};{instrument.quote_denom}"
    Path("other.csv").write_text(f"Base;Quote;Side;Qty;Price\r\n{denoms};Sell;5;11,0\r\n", "utf-16")
    assert cli(f"submit other.csv --account {submit.account}").status == 0
    assert submit.open() == [("1", "10"), ("1", "10"), ("5", "11")]

    assert submit(["sell,5,11"], "--batch", "tuesday", "--json").json[0]["line"] == 2
    assert len(submit.open()) == 4


def test_rows_of_different_accounts_take_effect_in_the_files_order(cli, instrument):
    accounts = [instrument.trader()[0] for _ in range(4)]
    rows = [f"{accounts[n % 4]},{instrument.pair},buy,1,{1 + n}" for n in range(20)]
    Path("orders.csv").write_text("\n".join(["account,pair,side,quantity,price", *rows]))

    sequences = [row["order"]["sequence"] for row in cli("submit orders.csv --json").json]

    assert sequences == sorted(set(sequences))
    assert cli("submit orders.csv --parallel --batch two").out.startswith("20 rows: 20 open")
    assert [level["orders"] for level in cli(f"book {instrument.pair} --json").json["bids"]] == [
        2
    ] * 15


def test_no_order_is_sent_from_a_file_that_cannot_be_read_whole(submit):
    ran = submit(["sell,1,10", 'sell,"1,000",10', "sel,1,10"])

    assert [line[:7] for line in ran.err.splitlines()] == ["line 3:", "line 4:", "error: "]
    assert (ran.status, submit.open()) == (2, [])


@pytest.mark.slow
def test_a_run_that_is_cut_short_goes_on_where_it_stopped(submit, exchange):
    rows = ["buy,1,1"] * 2100
    with Relay(exchange.target) as relay:
        relay.lose("Submit", range(1, 10**9))
        cut = submit(rows, "--address", relay.address, "--timeout", 5)
    assert (cut.status, cut.err.splitlines()[0]) == (3, "1000 of 2100 rows")
    assert "stopped at line 1002" in cut.err

    assert len(json.loads(submit(rows, "--json").out)) == len(submit.open()) == 2100


def test_a_wrong_key_is_one_error(submit):
    assert submit(["buy,1,1", "buy,2,1"], "--key", "wrong").failed(1, "(UNAUTHENTICATED)")


def test_a_dry_run_names_what_would_be_refused_with_no_key(submit, cli, instrument, monkeypatch):
    grid = "--price-decimals 1 --base-quantity-decimals 3 --max-price-sig-figs 4"
    cli(f"assets update {instrument.quote} --quote-min-quantity 5")
    assert cli(f"markets open {instrument.pair} {grid}").status == 0
    rows = ["buy,1,10", "buy,1,10.05", "buy,1.0005,10", "buy,0.1,10", "buy,1,1000.5", "buy,0,10"]

    real = submit(rows)
    monkeypatch.delenv("CROSSBOOK_OPERATOR_KEY")
    dry = submit(rows, "--dry-run")

    assert (dry.status, dry.err) == (1, real.err)
    assert (
        f"line 3: price 10.05 {instrument.quote} is off the tick of {instrument.pair}; use"
        in dry.err
    )
    assert dry.out.endswith("1 order to place, and 5 that would be refused\n")


@pytest.fixture
def kinds(cli, instrument):
    """Submit rows of any kind, on a market with lots of 0.01 and ticks of 0.01."""
    account, _ = instrument.trader()
    lots = "--base-lot-size 1000000 --quote-lot-size 1 --tick-size 10000"
    cli(f"markets open {instrument.pair} {lots}")

    def run(rows, *flags, pair=instrument.pair):
        header = "side,type,qty,price,Stop Price,Iceberg Qty,Quote Amount,pair"
        Path("kinds.csv").write_text("\n".join([header, *(f"{row},{pair}" for row in rows)]))
        return cli(f"submit kinds.csv --account {account}", *flags)

    return run


def test_rows_that_differ_only_in_their_kind_are_different_orders(kinds):
    rows = ["sell,limit,2,10,,,", "sell,limit,2,10,9,,", "sell,limit,2,10,8,,"]
    rows += ["sell,limit,2,10,,1,", "buy,market,,,,,5", "buy,market,,,,,6"]

    for count, row in enumerate(rows):
        assert not kinds([row], "--json").json[0]["repeated"], count
    again = kinds(rows, "--json").json

    assert all(row["repeated"] for row in again)
    names = ("status", "stop_price", "display_quantity", "quote_quantity")
    assert [[row["order"][name] for name in names] for row in again[1:5]] == [
        ["waiting", "9", None, None],
        ["waiting", "8", None, None],
        ["open", None, "1", None],
        ["filled", None, None, "5"],
    ]


def test_a_dry_run_refuses_the_kinds_and_states_that_the_exchange_does(kinds, cli, instrument, api):
    def refusals(rows, *flags, **where):
        dry = kinds(rows, "--dry-run", *flags, **where)
        real = kinds(rows, "--batch", fresh("run"), *flags, **where)
        refused = [line for line in real.err.splitlines() if "closed short" not in line]
        assert dry.err.splitlines() == refused
        return [line.split()[-1].strip("()") for line in refused]

    good = ["buy,limit,2,1,,,", "buy,limit,2,10,9,,", "buy,limit,2,1,,1,", "buy,market,,,,,5"]
    bad = ["buy,limit,2,10,9.001,,", "buy,limit,2,1,,1.001,", "buy,limit,2,1,,3,"]
    bad += ["buy,limit,2,1,,0.01,", "buy,limit,2,10,9,1,", "buy,limit,2,1,0,,", "buy,market,,,,,0"]
    assert refusals(good + bad) == ["PRICE_TICK", "QUANTITY_STEP", *["INVALID_INPUT"] * 5]
    assert refusals(["buy,market,,,,,5", "buy,market,,,,,0.5"], "--atoms") == ["INVALID_INPUT"]
    for state, count in [("post_only", 2), ("closed", 4)]:
        cli(f"markets update {instrument.pair} --state {state}")
        assert refusals(good) == ["TRADING_RESTRICTED"] * count
    for switch in ("halted", "opened_markets_only"):
        try:
            cli(f"params set {switch}=true")
            assert refusals(good[:1], pair=f"CORE/{instrument.quote}") == ["TRADING_RESTRICTED"]
        finally:
            api.UpdateParams(params={switch: False})


def forget_closed_orders(api, submit):
    before = api.GetParams().params
    api.UpdateParams(params={"closed_order_history": 1})
    submit(["sell,1,1", "buy,1,1"], "--batch", fresh("churn"))
    api.UpdateParams(params=before)


def test_a_file_is_not_placed_again_once_the_exchange_has_forgotten_it(submit, api, instrument):
    rows = ["sell,2,10", "buy,2,10", "sell,1,20"]
    assert submit(rows).out == "3 rows: 2 open, 1 filled\n"
    assert submit([*rows, "sell,1,21"]).out.startswith(
        "4 rows: 1 open; 3 placed before (2 filled, 1 open)"
    )
    forget_closed_orders(api, submit)

    def trades():
        return len(
            api.ListTrades(
                base_denom=instrument.base_denom, quote_denom=instrument.quote_denom
            ).trades
        )

    assert submit(rows).out.startswith("3 rows: 3 placed before (2 closed long ago, 1 open)")
    assert ([row["repeated"] for row in submit(rows, "--json").json], trades()) == ([True] * 3, 2)
    assert submit(rows, "--again").out.startswith("3 rows: 1 open, 1 filled; 1 placed before")
    assert trades() == 3


@pytest.mark.slow
def test_a_row_that_was_never_answered_and_may_be_forgotten_is_not_placed(submit, api, exchange):
    rows = ["sell,2,10", "buy,2,10"]
    with Relay(exchange.target) as relay:
        relay.lose("Submit", range(10**9))
        assert submit(rows, "--address", relay.address, "--timeout", 2).status == 3
    forget_closed_orders(api, submit)

    late = submit(rows)

    assert (late.status, late.out, late.err.count("(FORGOTTEN)")) == (1, "2 rows: 2 in doubt\n", 2)


@pytest.mark.slow
def test_an_order_that_came_from_elsewhere_is_not_placed_again_either(submit, api, monkeypatch):
    rows = ["sell,2,10", "buy,2,10"]
    submit(rows)
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("another machine").absolute()))
    # This lets the exchange's margin for clock differences pass.
    time.sleep(3)
    assert submit(rows).out.startswith("2 rows: 2 placed before (2 filled)")
    forget_closed_orders(api, submit)

    assert submit(rows).out.startswith("2 rows: 2 placed before (2 closed long ago)")
    assert "2 of these were sent before" in submit(rows, "--dry-run").err


def test_an_id_is_not_used_again_for_other_terms(submit, cli, api, instrument):
    def send(price):
        Path("own.csv").write_text(
            f"id,pair,side,qty,price,tif\nx1,{instrument.pair},buy,1,{price},ioc"
        )
        return cli(f"submit own.csv --account {submit.account}")

    assert send(1).err == "line 2: closed short: no more orders to trade with\n"
    forget_closed_orders(api, submit)

    assert "(ALREADY_EXISTS)" in send(2).err


def test_a_dry_run_checks_lots_and_heights(cli, instrument):
    grid = "--base-lot-size 1000000 --quote-lot-size 1 --tick-size 1000"
    assert cli(f"markets open {instrument.pair} {grid}").status == 0
    rows = [f"{instrument.pair},buy,{row}" for row in ("1,1,", "0.001,1,", "1,1,1")]
    Path("lots.csv").write_text("\n".join(["pair,side,qty,price,good_til_height", *rows]))

    reasons = [row.get("reason") for row in json.loads(cli("submit lots.csv --dry-run --json").out)]

    assert reasons == [None, "QUANTITY_STEP", "GOOD_TIL_PASSED"]


def test_a_pair_that_reads_two_ways_is_refused_unless_only_one_can_trade(apply, cli):
    name = fresh("")
    assets = "".join(
        f'[assets.x{symbol}]\nsymbol = "{symbol}"\ndecimals = 2\n'
        for symbol in (f"A{name}", f"A{name}T", f"U{name}", f"TU{name}")
    )
    grid = "base_lot_size = 1\nquote_lot_size = 1\ntick_size = 100"
    assert apply(f'{assets}[markets."A{name}/TU{name}"]\n{grid}').status == 0
    Path("orders.csv").write_text(f"pair,side,qty,price\nA{name}TU{name},buy,1,100")

    ran = cli("submit orders.csv --dry-run")
    assert (ran.status, "is ambiguous" in ran.err) == (1, True)
    try:
        cli("params set opened_markets_only=true")
        assert cli("submit orders.csv --dry-run").out.endswith("1 order to place\n")
    finally:
        cli("params set opened_markets_only=false")


@pytest.fixture
def record(monkeypatch, tmp_path):
    """Return the path of a sent record that only this test uses."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "state/crossbook").mkdir(parents=True)
    return tmp_path / "state/crossbook/sent.db"


def refuse_writes(record, statement):
    with closing(sqlite3.connect(record)) as db:
        db.execute(
            f"CREATE TRIGGER no_room BEFORE {statement} ON sent "
            "BEGIN SELECT RAISE(ABORT, 'no room'); END"
        )


def replace_folder_with_a_file(record):
    record.unlink()
    record.parent.rmdir()
    record.parent.touch()


@pytest.mark.parametrize(
    "damage",
    [
        replace_folder_with_a_file,
        lambda record: record.write_text("not a database" * 100),
        lambda record: refuse_writes(record, "INSERT"),
    ],
    ids=["no folder", "corrupt", "not writable"],
)
def test_nothing_is_sent_unrecorded_unless_the_user_says_so(submit, record, damage):
    assert submit([]).status == 0
    damage(record)

    assert submit(["sell,1,10"]).failed(2, "no order was sent")
    assert submit(["sell,1,10"], "--dry-run").out.endswith("1 order to place\n")
    assert submit.open() == []

    ran = submit(["sell,1,10"], "--unrecorded")
    assert (ran.status, ran.err.count("warning: cannot use"), len(submit.open())) == (0, 1, 1)


def replace_with_another_file(record):
    record.with_name("other").touch()
    record.with_name("other").replace(record)


@pytest.mark.parametrize(
    ("damage", "flags", "placed"),
    [
        (lambda record: refuse_writes(record, "INSERT"), [], 1),
        (lambda record: refuse_writes(record, "UPDATE"), [], 1),
        (Path.unlink, [], 1),
        (replace_with_another_file, [], 1),
        (lambda record: refuse_writes(record, "INSERT"), ["--unrecorded"], 2),
        (Path.unlink, ["--unrecorded"], 2),
    ],
)
def test_a_record_that_fails_during_a_run_stops_it(
    cli, instrument, exchange, record, damage, flags, placed
):
    # Each account's rows are sent, and recorded, by themselves.
    accounts = [instrument.trader()[0] for _ in range(2)]
    rows = [f"{account},{instrument.pair},buy,1,1" for account in accounts]
    Path("orders.csv").write_text("\n".join(["account,pair,side,quantity,price", *rows]))

    with Relay(exchange.target) as relay:
        relay.tamper("Submit", lambda number, _: number or damage(record))
        ran = cli("submit orders.csv --address", relay.address, *flags)

    assert (ran.status, "stopped after line 2" in ran.err) == ((0, False) if flags else (3, True))
    assert cli(f"book {instrument.pair} --json").json["bids"][0]["orders"] == placed


def test_a_record_that_can_only_be_read_still_keeps_a_row_from_trading_twice(submit, api, record):
    rows = ["sell,2,10", "buy,2,10"]
    submit(rows)
    forget_closed_orders(api, submit)
    refuse_writes(record, "INSERT")

    ran = submit([*rows, "sell,1,20"], "--unrecorded")

    assert ran.out.startswith("3 rows: 1 open; 2 placed before (2 closed long ago)")
