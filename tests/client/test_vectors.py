"""These tests run the vectors that all clients share, which docs/clients.md describes."""

import json
from decimal import Decimal

import grpc
import pytest

import crossbook
from crossbook.batching import retry_rules
from crossbook.calls.local_book import BookCopy
from crossbook.errors import refusal
from crossbook.transport.asset_directory import ResolvedAsset, ResolvedPair
from crossbook.transport.connection import RETRYABLE, from_rpc_error
from crossbook.values import decimal_text
from crossbook_common.v1 import market_data_pb2, types_pb2
from tests.support.docs import ROOT

VECTORS = json.loads((ROOT / "clients/vectors.json").read_text())


def each(table):
    return pytest.mark.parametrize("row", VECTORS[table])


def or_none(convert, *arguments):
    try:
        return convert(*arguments)
    except crossbook.InvalidInput:
        return None


def reason(name):
    return None if name == "OK" else types_pb2.Reason.Value(f"REASON_{name}")


@each("decimals")
def test_decimals(row):
    assert or_none(decimal_text, "price", row["text"]) == row["plain"]


@each("amounts")
def test_amounts(row):
    asset = ResolvedAsset("coin", "COIN", row["decimals"])
    assert or_none(lambda: asset.to_coin(row["display"]).amount) == row["atoms"]
    assert row["atoms"] is None or asset.amount(row["atoms"]) == Decimal(row["display"])


@each("prices")
def test_prices(row):
    pair = ResolvedPair(
        ResolvedAsset("b", "B", row["base_decimals"]),
        ResolvedAsset("q", "Q", row["quote_decimals"]),
    )
    assert or_none(pair.price_in_atoms, "price", row["display"]) == row["atoms"]
    assert row["atoms"] is None or pair.price(row["atoms"]) == Decimal(row["display"])


@each("books")
def test_books(row):
    copy = BookCopy("B/Q")
    for step in row["steps"]:
        sides = {
            side: [
                dict(zip(("price", "quantity", "orders"), one, strict=True)) for one in step[side]
            ]
            for side in ("bids", "asks")
        }
        numbers = {"sequence": step["sequence"], "checksum": step["checksum"]}
        book = copy.apply(market_data_pb2.StreamOrderBookResponse(**numbers, **sides))
        assert (book is not None) == step["in_step"]
    for side in ("bids", "asks") if book else ():
        assert [f"{level.price:f}" for level in getattr(book, side)] == row[side]


def test_the_reasons_are_the_apis_and_each_has_its_error():
    listed = {f"REASON_{row['name']}": row["number"] for row in VECTORS["reasons"]}
    assert listed == {name: number for name, number in types_pb2.Reason.items() if number}
    plain = [name for name in listed if type(refusal(name, "")) is crossbook.Refused]
    # That one is no refusal to a caller, but a kind of unknown outcome.
    assert plain == ["REASON_FORGOTTEN"]


@each("failures")
def test_failures(row):
    trailers = grpc.aio.Metadata(*[("crossbook-reason", row["trailer"])] if row["trailer"] else [])
    error = from_rpc_error(
        grpc.aio.AioRpcError(grpc.StatusCode[row["code"]], grpc.aio.Metadata(), trailers)
    )
    assert getattr(error, "reason", "UNAVAILABLE") == row["error"]
    assert isinstance(error, RETRYABLE) == row["repeat"]


@each("together")
def test_together(row):
    assert retry_rules.batch_length(map(str.split, row["commands"])) == row["count"]


@each("overloads")
def test_overloads(row):
    assert retry_rules.resend_from([*map(reason, row["results"])]) == row["again_from"]


@each("first_sent")
def test_first_sent(row):
    since = retry_rules.first_sent(row["steady"], row["offset_then"], row["offset_now"])
    assert since == row["first_sent"]


@each("verdicts")
def test_verdicts(row):
    kind = retry_rules.classify_refusal(reason(row["reason"]), row["tries"], row["first_sent"])
    assert kind == row["verdict"]
