"""Runs the examples in docs/rules.md, docs/units.md and docs/extensions.md."""

import json
import os
import re
import subprocess
import sys
from fractions import Fraction
from itertools import groupby
from pathlib import Path

import pytest

from crossbook_common.domain.catalog import DecimalMarket, LotMarket, Params
from crossbook_common.domain.grid import as_plain, normalized
from crossbook_common.domain.units import Converter, Units
from crossbook_common.values.price import parse_price
from crossbook_gateway.encoding import to_proto
from tests.support.funded_cluster import FundedCluster
from tests.support.grids import SOL, USDC, check_order, derived, grid_of
from tests.support.refusals import refusal
from tests.support.wasm import ORDER_CAP, refusing_only

ROOT = Path(__file__).parents[2]


def tables(page, heading):
    """Return the rows of each table that has this heading."""
    lines = (ROOT / "docs" / page).read_text().splitlines()
    blocks = [list(block) for _, block in groupby(lines, lambda line: line.startswith("|"))]
    found = [
        [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in block[2:]]
        for block in blocks
        if block[0] == f"| {heading} |"
    ]
    assert found, f"{page} has no table of {heading}"
    return found


def rows(page, heading):
    return [row for table in tables(page, heading) for row in table]


def settings(text):
    return dict(word.split("=") for word in text.split())


def code_block(language):
    page = (ROOT / "docs/extensions.md").read_text()
    return re.search(f"```{language}\n(.*?)```", page, re.DOTALL)[1]


@pytest.mark.parametrize("table", tables("rules.md", "Order | Options | Result | Sent | Received"))
def test_orders(table):
    cluster = FundedCluster()
    for order, options, result, sent, received in table:
        expected = (result, int(sent), int(received)) if sent else result
        assert cluster.trade(order, **settings(options)) == expected, order


def test_parameters():
    params = to_proto.params(Params())
    defaults = {field.name: str(value) for field, value in params.ListFields()}
    defaults["order_reserve"] = f"{params.order_reserve.amount} {params.order_reserve.denom}"
    rounding = params.DESCRIPTOR.fields_by_name["price_tick_rounding"].enum_type
    defaults["price_tick_rounding"] = rounding.values_by_number[params.price_tick_rounding].name

    listed = rows("rules.md", "Parameter | Default | Meaning")
    listed += rows("api.md", "Parameter | Default | Keeps the newest | For")
    assert dict(row[:2] for row in listed) == defaults


@pytest.fixture
def grids():
    found = {}
    for name, fields, *shown in rows(
        "units.md", "Market | Opened with | Display tick | Display step"
    ):
        kind = LotMarket if name == "lot" else DecimalMarket
        sizes = {k: v if k == "tick_size" else int(v) for k, v in settings(fields).items()}
        grid = found[name] = grid_of(SOL, USDC, kind(SOL.denom, USDC.denom, **sizes))
        tick, step = grid.tick * grid.display_scale, Fraction(grid.step, 10**SOL.decimals)
        assert [as_plain(tick), as_plain(step)] == shown
    return found


def test_display_lots_and_atoms_agree(grids):
    for name, display, lots, atoms in rows("units.md", "Market | Display | Lots | Atoms"):
        base_atoms, price = atoms.split(" at ")
        for units, text in ((Units.DISPLAY, display), (Units.LOTS, lots)):
            assert check_order(grids[name], units, *text.split(" at ")[::-1]) == (
                price,
                int(base_atoms),
            )
            writer = Converter(grids[name], units)
            assert (
                f"{writer.quantity(int(base_atoms))} at {writer.price(parse_price(price))}" == text
            )


def test_order_checks(grids):
    for name, display, result in rows("units.md", "Market | Display | Result"):
        order = (grids[name], Units.DISPLAY, *display.split(" at ")[::-1])
        if result == "accepted":
            check_order(*order)
        else:
            with refusal(result):
                check_order(*order)


def test_canonical_price_forms():
    for sent, canonical in rows("units.md", "Sent | Write"):
        with refusal("INVALID_INPUT", f"write {canonical}"):
            parse_price(sent)


def test_derived_grids():
    for base_ref, quote_ref, *expected in rows("units.md", "Base ref | Quote ref | Tick | Step"):
        grid = derived(base_ref, quote_ref)
        assert [normalized(grid.tick), str(grid.step)] == expected


def test_compiling_the_example_extension(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    subprocess.run(["sh", "-c", code_block("sh")], cwd=tmp_path, env={"PATH": path}, check=True)

    assert (tmp_path / "order_cap.wasm").read_bytes() == ORDER_CAP


def test_an_extension_is_given_the_request_shown():
    request = json.dumps(json.loads(code_block("json")), separators=(",", ":"))
    cluster = FundedCluster()
    cluster.create_asset("ext", extension=refusing_only(request))
    cluster.answer(cluster.deposit("ann", "ext", 10, "in"))

    assert cluster.trade("ann sell 10 ext/bbb 2") == ("open", 0, 0)
    assert cluster.trade("bob buy 15 ext/bbb 3") == "EXTENSION"
    assert cluster.trade("bob buy 15 ext/bbb 4") == ("open", 20, 10)
