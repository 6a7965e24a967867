"""The matching engine. A shard owns both order books of each of its pairs (A/B and B/A).

A request from settlement passes through these files:

1. `core.py` dispatches the message. `service.py` runs that core in a process.
2. `backlog.py` holds it if its pair is busy with a cascade of stops or with a `sweep.py`.
3. `order_handler.py` validates it against the pair's `controls.py`, and drives steps 4 and 5.
4. `planner.py` changes no book: it walks the books with `plan.py`, and accepts or refuses the
   whole plan with `pre_trade_checks.py`. `work_meter.py` charges for wasted work.
   `unbounded_planner.py` takes its place in older formats.
5. `committer.py` applies the plan, which cannot fail, and sends the fills and `events.py`.

The state is in `book.py` (resting orders), `stops.py` (stop orders) and `tape.py` (trades and
candles). `book_store.py` makes every change to a book, so that the change is checkpointed.

A new order type starts as a field of `Terms` in proto/records/orders.py, behind a `Format` flag,
and branches off in `OrderHandler._enter`. If it waits off the book, it gets its own file, like
`stops.py`. If it only limits a match, it is a bound on `Plan`. Add its rules to tests/model too.
"""
