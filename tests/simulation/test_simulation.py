import os
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import get_args

import pytest

from crossbook import LineKind
from crossbook_common.values import row_keys
from tests.simulation.checks import MESSAGE_KINDS
from tests.simulation.cluster import FAULTS
from tests.simulation.network import FAILPOINT_ACTIONS, FAILPOINTS
from tests.simulation.run import simulate, simulate_all

# The seeds run many times slower beside other tests' servers.
pytestmark = pytest.mark.timeout(1200)
SEEDS = range(200)
EVICTED = (
    row_keys.CLOSED_ORDER,
    row_keys.FILL,
    row_keys.ACCOUNT_UPDATES,
    row_keys.CLOSED_INDEX,
    row_keys.TRADE,
    row_keys.CANDLE,
)
TRANSIENT = (
    row_keys.WAITING,
    row_keys.WAITING_CLAWBACK,
    row_keys.MASS_CANCEL,
    row_keys.DEBT,
    row_keys.STOP,
    row_keys.BACKLOG,
    row_keys.HELD,
)


@pytest.fixture(scope="module")
def outcomes():
    return dict(simulate_all(SEEDS, jobs=2))


@pytest.fixture(scope="module")
def hits(outcomes):
    return sum((outcome.hits for outcome in outcomes.values()), Counter())


@pytest.mark.parametrize("seed", range(200, 210))
def test_nothing_is_lost_or_doubled(seed):
    assert simulate(seed).findings == []


@pytest.mark.slow
def test_nothing_is_lost_or_doubled_in_200_seeds(outcomes):
    assert {seed: one.findings[:3] for seed, one in outcomes.items() if one.findings} == {}


@pytest.mark.slow
def test_every_fault_strikes_and_at_every_step_of_the_loop(hits):
    at_failpoints = [f"{action} {point}" for action in FAILPOINT_ACTIONS for point in FAILPOINTS]
    others = [fault for fault in FAULTS if fault not in FAILPOINT_ACTIONS]

    assert [name for name in (*at_failpoints, *others) if not hits[name]] == []


@pytest.mark.slow
def test_the_faults_put_every_defence_to_work(hits):
    defences = (
        "checkpoint refused", "restored from snapshot", "snapshot record damaged", "inbox trimmed",
        "repeated message", "repeated reply", "this machine's clock is outvoted",
        "checkpoint damaged",
    )  # fmt: skip

    assert [name for name in defences if not hits[name]] == []


@pytest.mark.slow
def test_the_workload_reaches_every_message_and_the_refusals_that_depend_on_timing(hits):
    wanted = (
        "trades_total", "expiries_total", "switches_fired_total", "book shown", "rows read",
        "INSUFFICIENT_FUNDS", "WHITELIST_LIMIT", "TOO_MANY_ORDERS", "GOOD_TIL_PASSED",
        "WOULD_TAKE", "ALREADY_EXISTS", "NOT_FOUND", "TRADING_RESTRICTED", "EXTENSION",
        "OVERLOADED", "DEADLINE_PASSED", "FORGOTTEN", "WOULD_TRIGGER",
        "stops_fired_total", "stopped_by_band_total", "orders_swept_total", "transfers_total",
        "StopPlaced", "StopClosed", "PartShown", "AmountPlaced", "MarketChanged", "ExchangeHalted",
        *(f"rows of {table} dropped" for table in (*EVICTED, *TRANSIENT)),
        *(f"line of {kind}" for kind in get_args(LineKind)), "line begun before the ledger",
        *MESSAGE_KINDS,
    )  # fmt: skip

    assert [name for name in wanted if not hits[name]] == []


@pytest.mark.slow
def test_a_seed_repeats_exactly_in_another_process(outcomes):
    result = subprocess.run(
        [sys.executable, "-m", "tests.simulation", "--first", "7", "--seeds", "3", "--verbose"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )

    assert result.stdout.splitlines()[:3] == [f"seed {n}: {outcomes[n].digest}" for n in (7, 8, 9)]
    assert simulate(7).digest == outcomes[7].digest != outcomes[8].digest
