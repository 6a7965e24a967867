"""An exchange as a release left it: its SQLite file, and what replaying that gave.

Each shard's checkpoint is from the middle of trading, with pending requests. The logs are whole.
"""

import gzip
from collections import defaultdict
from pathlib import Path

import orjson

from crossbook_bus.adapters.sqlite import FILE_NAME
from crossbook_bus.envelope import decode_record
from crossbook_bus.row_keys import METADATA
from crossbook_bus.topology import EVENTS, HISTORY
from crossbook_common.records.messages import Declined, Enter, Rejection, parse
from crossbook_common.values import row_keys

HERE = Path(__file__).parent
DATABASE, EXPECTED = f"{FILE_NAME}.gz", "expected.json.gz"
TABLES = {
    METADATA,
    *(
        letter
        for name, letter in vars(row_keys).items()
        if name.isupper() and isinstance(letter, str)
    ),
}


def unpack(release, data_dir):
    """Put the file in `data_dir`, and return each shard's expected `rows` and `output`."""
    data_dir.mkdir()
    (data_dir / FILE_NAME).write_bytes(gzip.decompress((HERE / release / DATABASE).read_bytes()))
    return orjson.loads(gzip.decompress((HERE / release / EXPECTED).read_bytes()))


def replay(shard, records):
    """Apply the records, and return the shard's final rows and its messages by receiver."""
    output = defaultdict(list)
    for record in records:
        shard.apply(record)
        for address, sent in shard.take_output(0):
            rows = decode_record(sent).rows
            output[orjson.loads(sent)["to"]] += (
                rows if address.topic in (EVENTS, HISTORY) else map(_without_wording, rows)
            )
    return {"rows": shard.dump(), "output": dict(output)}


def _without_wording(row):
    """A refusal's reason is a part of the format. Its text may improve."""
    message = parse(row)
    if isinstance(message, Declined | Rejection):
        message.message = ""
    elif isinstance(message, Enter):
        message.grant.rest_message = ""
    return message.row()
