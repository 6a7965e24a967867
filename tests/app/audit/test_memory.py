"""The audit's memory does not grow with the history."""

import subprocess
import sys

import pytest

from testbed.api import Api, Book
from testbed.stack import Stack
from tests.support.history import adds_up, sql

pytestmark = pytest.mark.slow
LINES = 100_000
# Each event has two lines that add up to zero. Their long references stand in for many more lines.
ADD_LINES = """
WITH RECURSIVE n(i) AS (SELECT {first} UNION ALL SELECT i + 1 FROM n WHERE i < {last})
INSERT INTO movements
SELECT 0, -1 - i, 0, '(outside)', 'gold', 'deposit', i % 2 * 2 - 1, NULL,
    'deposit ' || (i / 2), hex(zeroblob(300))
FROM n
"""
# A child's peak counts its parent's memory, so the audit is started from a small process.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_megabytes(stack):
    command = [sys.executable, "-c", MEASURE, *stack.program, "audit"]
    return int(subprocess.check_output(command, env=stack.env)) / 1024


def test_on_sqlite_three_times_the_movements_take_no_more_memory(tmp_path):
    with Stack("embedded", tmp_path, partitions=1).start_all() as stack:
        api = Api(stack.target, stack.key)
        assert adds_up(api, Book(api).trader())
        stack.terminate("up")
    peaks = []
    for first, last in ((0, LINES - 1), (LINES, 3 * LINES - 1)):
        sql(stack, ADD_LINES.format(first=first, last=last))
        peaks.append(peak_megabytes(stack))

    # Sorted in memory, the added lines would take over 130 MB.
    assert peaks[1] < peaks[0] + 30, peaks
