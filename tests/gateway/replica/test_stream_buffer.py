"""Tests of the buffer that a sequence's streams share."""

import pytest

from crossbook_common.values import row_keys
from crossbook_gateway.replica.feeds import ShardFeed


class Reader:
    position = 0


@pytest.mark.parametrize("width", [1, 5])
async def test_entries_are_encoded_once_kept_until_sent_and_never_served_across_a_gap(width):
    join, slow, fast, encoded = ShardFeed("test").join_buffer, Reader(), Reader(), []
    buffer = join(slow, "T ", len, 1)
    assert join(fast, "T ", len, 1) is buffer is not join(fast, "T ", len, 2)

    async def encode(rows):
        encoded.extend(parts := [entry for _, row in rows for entry in row])
        return parts

    async def feed(after, last):
        ends = range(after + width, last + 1, width)
        rows = {
            f"T {row_keys.sortable_number(end)}": range(end - width + 1, end + 1) for end in ends
        }
        await buffer.extend(last, rows, encode)

    await feed(0, 200)
    fast.position = 200
    await feed(150, 300)
    assert buffer.after(0) == encoded == [*range(1, 301)] and buffer.after(300) == []
    assert buffer.after(297) == [298, 299, 300] and buffer.after(302) == []
    # Two readers keep 6,000 entries, and are sent 3,000 at a time.
    await feed(300, 6200)
    assert buffer.after(199) == [] and buffer.after(200) == [*range(201, 3201)]
    await feed(6205, 6210)
    assert buffer.after(6200) == [] and buffer.after(6205) == [*range(6206, 6211)]
