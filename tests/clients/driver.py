"""This is the Python client's driver, which also defines the protocol of the other drivers.

A driver's environment has ADDRESS, KEY, TIMEOUT in seconds, and perhaps TLS_CA, a PEM file. It
reads a line of JSON, writes one, and exits when its input ends. Amounts are plain decimals in
strings, with no needless zero. An error is {"error": NAME, "order_id": ID or ""}, where NAME is a
reason such as PRICE_TICK, or UNAVAILABLE, OUTCOME_UNKNOWN or FORGOTTEN. Any request may get one.
"""

import asyncio
import json
import os
import sys
import time

import crossbook


def plain(number):
    text = f"{number:f}"
    return text.rstrip("0").removesuffix(".") if "." in text else text


def command(fields):
    """`kind` is place, cancel or modify. Each may have `order_id` and `account`. A modify may have
    `price` and `quantity`. A place may also have `pair`, `side` (buy or sell), `market` (true) and
    `time_in_force` (gtc, ioc, fok or alo)."""
    kinds = {"place": crossbook.Place, "cancel": crossbook.Cancel, "modify": crossbook.Modify}
    return kinds[fields.pop("kind")](**fields)


def result(outcome):
    if isinstance(outcome, crossbook.Order):
        amounts = ("quantity", "remaining", "sent", "received", "fee")
        return {
            "order_id": outcome.order_id,
            "status": outcome.status,
            "price": "" if outcome.price is None else plain(outcome.price),
            **{name: plain(getattr(outcome, name)) for name in amounts},
        }
    if isinstance(outcome, crossbook.OutcomeUnknown):
        name = "FORGOTTEN" if isinstance(outcome, crossbook.Forgotten) else "OUTCOME_UNKNOWN"
        return {"error": name, "order_id": outcome.order_id}
    return {"error": getattr(outcome, "reason", "UNAVAILABLE"), "order_id": ""}


class Driver:
    """A request's `op` names a method, and its other fields are that method's arguments."""

    def __init__(self, client):
        self._client = client

    async def one(self, **fields):
        """Run a command through the client's own call for a single place, cancel or modify."""
        kind = fields.pop("kind")
        call = getattr(self._client, fields.pop("side") if kind == "place" else kind)
        return result(await call(**fields))

    async def submit(self, commands, batch, in_flight):
        """Submit `batch` commands at a time, in order, with up to `in_flight` such calls pending.

        `seconds` counts making the client's commands and getting its results, but no JSON.
        """
        began, calls = time.perf_counter(), []
        for at in range(0, len(commands), batch):
            if len(calls) >= in_flight:
                await calls[-in_flight]
            made = [command(fields) for fields in commands[at : at + batch]]
            calls.append(asyncio.ensure_future(self._client.submit(made)))
        outcomes = [outcome for call in calls for outcome in await call]
        seconds = time.perf_counter() - began
        return {"results": [result(outcome) for outcome in outcomes], "seconds": seconds}

    async def follow_book(self, pair, depth):
        """Start a local book, and respond once it has its first snapshot."""
        self._book = await self._client.local_book(pair, depth=depth).__aenter__()
        return {}

    async def book(self):
        """Return the local book without waiting. `levels` is null while it is out of sync."""
        latest = self._book.latest
        levels = latest and [
            [[plain(level.price), plain(level.quantity)] for level in side]
            for side in (latest.bids, latest.asks)
        ]
        return {"levels": levels, "resyncs": self._book.resyncs}

    async def follow_account(self, cursor=None, mark="0"):
        """Open the account stream, respond once its start is fixed, and read it in the background.

        `cursor` is a number, and `mark` is an unsigned 64-bit number in a string.
        """
        stream = self._client.stream_account(cursor=cursor, mark=int(mark))
        await stream.__aenter__()
        seen = self._seen = {"cursors": [], "mark": mark, "fills": [], "totals": {}, "ended": None}

        async def read():
            try:
                async for update in stream:
                    seen["cursors"].append(stream.cursor)
                    seen["mark"] = str(stream.mark)
                    if isinstance(update, crossbook.Fill):
                        seen["fills"].append([plain(update.price), plain(update.quantity)])
                    elif isinstance(update, crossbook.Balance):
                        seen["totals"][update.denom] = plain(update.total)
            except crossbook.CrossbookError as error:
                seen["ended"] = result(error)["error"]

        self._reading = asyncio.create_task(read())
        return {}

    async def account(self):
        """Return what the account stream has yielded so far, without waiting."""
        return self._seen


async def main():
    address, key, timeout = (os.environ[name] for name in ("ADDRESS", "KEY", "TIMEOUT"))
    client = crossbook.AsyncClient(address, key, timeout=float(timeout), tls_ca=os.getenv("TLS_CA"))
    driver = Driver(client)
    while line := await asyncio.to_thread(sys.stdin.readline):
        request = json.loads(line)
        try:
            answer = await getattr(driver, request.pop("op"))(**request)
        except crossbook.CrossbookError as error:
            answer = result(error)
        print(json.dumps(answer), flush=True)
    await client.close()


if __name__ == "__main__":
    asyncio.run(main())
