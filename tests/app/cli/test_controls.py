"""These tests run the commands for stops, icebergs, quote amounts and the operator's controls."""

import pytest

from testbed.api import fresh

LOTS = "--base-lot-size 1000000 --quote-lot-size 1 --tick-size"


@pytest.fixture
def trade(cli, instrument):
    account, _ = instrument.trader()
    return lambda line: cli(f"{line.replace('PAIR', instrument.pair)} --account {account}")


def test_each_kind_of_order_is_placed_and_shown(cli, trade, instrument):
    assert cli(f"markets open {instrument.pair} {LOTS} 10000").status == 0
    assert "stop" not in trade("buy PAIR 1 --price 1 --order-id a").out
    trade("sell PAIR 10 --price 5 --display-quantity 2 --order-id b")
    trade("buy PAIR 1 --price 9 --stop-price 8.5 --order-id c")

    amount = trade("buy PAIR --market --quote-quantity 5 --order-id d --json").json

    assert (amount["quote_quantity"], amount["quantity"], amount["stop_price"]) == ("5", "1", None)
    assert amount["number"] > 0 and amount["create_time"] <= amount["update_time"]
    assert [row[2:] for row in trade("orders").rows] == [
        ["buy", "1", "1", "-", "-", "0", "open"],
        ["sell", "10", "5", "-", "2", "1", "open"],
        ["buy", "1", "9", "8.5", "-", "0", "waiting"],
    ]
    trade("cancel c")
    assert [(row[2], row[-1]) for row in trade("orders --closed").rows] == [
        ("c", "canceled"),
        ("d", "filled"),
    ]
    assert len(trade("orders --closed --limit 1 --json").json) == 1
    assert trade("buy PAIR 1 --price 9 --stop-price 4").failed(1, "(WOULD_TRIGGER)")
    assert "does not pay for one step" in trade("buy PAIR --market --quote-quantity 0.01").out


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("buy A/B --price 1", "either a QUANTITY or --quote-quantity"),
        ("buy A/B 1 --market --quote-quantity 1", "either a QUANTITY or --quote-quantity"),
        ("sell A/B --quote-quantity 1", "goes with --market"),
        ("orders x --closed", "not both"),
        ("markets update A/B", "give --state"),
        ("markets update A/B --tick-size 5", "a grid needs all of"),
        ("markets update A/B --state paused", "cancel_only"),
        ("keys create", "either an account or --operator"),
        ("keys create ann --operator", "either an account or --operator"),
        ("keys create ann --expire-time tomorrow", "a time with its zone"),
        ("params set halted=maybe", "true or false"),
    ],
)
def test_flags_that_do_not_go_together(offline, line, saying):
    assert offline(line).failed(2, saying)


def test_halt_and_resume(cli, trade, instrument):
    try:
        assert cli("halt").out.startswith("halted;")
        assert trade("buy PAIR 1 --price 1").failed(1, "the exchange is halted")
        assert ["halted", "true"] in [line.split() for line in cli("params").out.splitlines()]
        assert cli(f"halt {instrument.pair} --json").json["state"] == "cancel_only"
    finally:
        assert cli("resume --json").json["halted"] is False

    assert trade("buy PAIR 1 --price 1").failed(1, "is cancel-only")
    assert cli(f"resume {instrument.pair}").rows[0][-1] == "trading"
    assert trade("buy PAIR 1 --price 1").status == 0
    assert cli("resume", "").failed(2, "is not BASE/QUOTE")


def test_a_market_is_updated(cli, trade, instrument):
    update = f"markets update {instrument.pair}"
    assert cli(f"{update} {LOTS} 10000").failed(1, "(NOT_FOUND)")
    cli(f"markets open {instrument.pair} {LOTS} 10000")
    trade("sell PAIR 1 --price 5.01"), trade("sell PAIR 1 --price 6")

    market = cli(f"{update} {LOTS} 1000000 --price-band-bps 100 --reference-price 5 --json").json

    assert (market["price_tick"], market["price_band_bps"]) == ("1", 100)
    assert "cancelling" not in market
    assert [order["price"] for order in trade("orders --json").json] == ["6"]
    assert "beyond the price band" in trade("buy PAIR 1 --price 6").out
    assert cli(f"{update} --state post_only").rows[0][-2:] == ["100", "post_only"]
    assert "band" not in cli(f"{update} --price-band-bps 0").out


def test_money_is_transferred_and_traced(cli, instrument):
    (payer, _), payee, base = instrument.trader(), fresh("zed"), instrument.base
    line = f"transfer {payer} {payee} 2.5 {base} --reference rent"

    assert (
        cli(line).out
        == f"2.5 {base} transferred to {payee} from {payer} under the reference rent\n"
    )
    again = cli(line, "--json").json
    assert (again["to_account"], again["repeated"]) == (payee, True)
    assert cli(f"reference {payer} rent").out == f"transfer of 2.5 {base} to {payee}\n"
    assert cli(f"reference {payer} rent --clawback {base}").failed(1, "(NOT_FOUND)")
    assert [row[:2] for row in cli(f"assets holders {base}").rows] == [
        [payer, "97.5"],
        [payee, "2.5"],
    ]
    assert "repeated" not in cli(f"assets holders {base} --json").json[0]["balance"]
    assert cli(f"assets supply {base} --json").json == {"asset": base, "supply": "100"}
    assert {payer, payee} <= set(cli("accounts").out.splitlines())


def test_a_label_stays_text(cli):
    account, label = fresh("ann"), '[bold red]"Büro" :smile: \\[/] =1+1'
    cli(
        f"keys create {account} --scope read --scope trade --expire-time 2100-01-31T17:00Z --label",
        label,
    )

    assert cli(f"keys list {account}").out.rstrip().endswith(f"2100-01-31 17:00:00  {label}")
    (key,) = cli(f"keys list {account} --json").json
    assert (key["label"], key["scopes"]) == (label, ["read", "trade"])
    assert cli(f"keys create {account} --label", "\x1b[2J").failed(2, "printable")


def test_an_operators_key_is_made_with_a_scope(cli):
    new = cli("keys create --operator --scope read --json").json

    listed = cli(f"keys list --operator --key {new['key']}").rows

    assert [new["key_id"], "(operator)", "active", "read"] in [row[:4] for row in listed]
    assert cli(f"resume --key {new['key']}").failed(1, "(PERMISSION_DENIED)")


def test_halting_and_resuming_leave_a_closed_pair_closed(cli, instrument):
    cli(f"markets update {instrument.pair} --state closed")

    assert cli(f"halt {instrument.pair} --json").json["state"] == "closed"
    assert cli(f"resume {instrument.pair}").failed(1, "is closed")


def test_apply_warns_of_each_state_and_says_what_it_made_before_a_refusal(
    cli, instrument, tmp_path
):
    file, key = tmp_path / "x.toml", cli("keys create --operator --scope markets").out.strip()
    for state in ("cancel_only", "post_only", "trading"):
        file.write_text(f'[markets."{instrument.pair}"]\nstate = "{state}"')
        assert cli(f"apply {file} --json --resume").json["changes"][0]["warnings"]

    file.write_text('[params]\nhalted = true\nfee_account = "other"')
    ran = cli(f"apply {file} --key {key}")
    cli("resume")

    assert ran.status == 1 and "made before it: params (halted)" in ran.err
