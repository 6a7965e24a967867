"""The history service, which keeps every order, trade, movement and operator action in SQL.

To write, `service.py` runs `recorder.py`, which reads the shards' entries from the log.
`entry_rows.py` and `totals.py` turn them into rows, and `writer.py` commits those. To read,
gateways call `reader.py`, which builds its SQL with `queries.py`. Both go through `database.py`.
"""
