import pytest

from crossbook_common.values import row_keys
from crossbook_gateway.replica.stream_buffer import StreamBuffers


class Reader:
    position = 0


@pytest.mark.parametrize("width", [1, 5])
async def test_entries_are_encoded_once_kept_until_sent_and_never_served_across_a_gap(width):
    tails, slow, brisk, encoded = StreamBuffers(), Reader(), Reader(), []
    tail = tails.join(slow, "T ", len, 1)
    assert tails.join(brisk, "T ", len, 1) is tail is not tails.join(brisk, "T ", len, 2)

    async def encode(rows):
        encoded.extend(parts := [entry for _, row in rows for entry in row])
        return parts

    async def feed(after, last):
        ends = range(after + width, last + 1, width)
        rows = {f"T {row_keys.counted(end)}": range(end - width + 1, end + 1) for end in ends}
        await tail.extend(last, rows, encode)

    await feed(0, 200)
    brisk.position = 200
    await feed(150, 300)
    assert tail.after(0) == encoded == [*range(1, 301)] and tail.after(300) == []
    assert tail.after(297) == [298, 299, 300] and tail.after(302) == []
    # Two readers keep 6,000 entries, and are sent 3,000 at a time.
    await feed(300, 6200)
    assert tail.after(199) == [] and tail.after(200) == [*range(201, 3201)]
    await feed(6205, 6210)
    assert tail.after(6200) == [] and tail.after(6205) == [*range(6206, 6211)]
