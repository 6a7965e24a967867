"""These tests check the settings and the procedures of docs/operations.md."""

import re
import shutil
import signal
import sqlite3
from contextlib import closing
from enum import Enum

import psutil
import pytest

from testbed.api import Api, Book
from testbed.stack import OUTSIDE_KAFKA, SERVICES, Stack, eventually, listens
from tests.deploy.containers import ROOT, documented, flags
from tests.support.docs import table
from tests.support.history import adds_up

pytestmark = pytest.mark.slow

COMMANDS = (
    "up",
    "init",
    "audit",
    "upgrade",
    "diagnose",
    "void",
    "migrate",
    "open-books",
    "history",
    *SERVICES,
)


def shown(default):
    if default is None or default is False:
        return ""
    value = default.value if isinstance(default, Enum) else default
    return f"{value:g}" if isinstance(value, float) else str(value)


def test_the_pages_list_each_commands_flags_once_with_their_defaults():
    page = (ROOT / "docs/operations.md").read_text()
    listed = {command: {} for command in COMMANDS}
    for commands, lines in re.findall(r"^For (`.*):\n\n((?:\|.*\n)+)", page, re.MULTILINE):
        rows = re.findall(r"^\| `(--[\w-]+)` \|(.*?)\|", lines, re.MULTILINE)
        for command in re.findall(r"`([\w-]+)`", commands):
            listed[command] |= {flag: default.strip(" `") for flag, default in rows}
    for command in ("up", "gateway"):
        limits = {flag: default for flag, default, *_ in table("access.md", "Flag")}
        assert not limits.keys() & listed[command].keys()
        listed[command] |= limits

    for command in COMMANDS:
        real = flags(command)
        assert listed[command] == {one.opts[0]: shown(one.default) for one in real.values()}
        for variable, option in real.items():
            assert variable == "CROSSBOOK" + option.opts[0][1:].upper().replace("-", "_")


def trade_around(stack, back_up):
    """Sell 100, have 40 of it bought, take a backup, and have 10 more bought."""
    api = Api(stack.target, stack.key)
    api.lift_limits()
    book = Book(api)
    ann, bob = book.trader(funds=1000), book.trader(funds=1000)
    book.sell(ann, 100, 2)
    book.buy(bob, 40, 2)
    back_up()
    book.buy(bob, 10, 2)
    api.Sync()
    return book, ann, bob


def assert_restored(stack, book, ann, bob):
    assert book.api.balances(ann) == {book.base: (960, 60), book.quote: (1080, 0)}
    assert book.buy(bob, 60, 2).sent == "120"
    stack.audit()


def test_a_copy_of_a_running_embedded_exchange_restores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = [documented("operations.md", f"sqlite3 crossbook-data/{name}") for name in ("h", "c")]

    def back_up():
        (tmp_path / "backup").mkdir()
        for _, database, statement in steps:
            with closing(sqlite3.connect(database)) as connection:
                connection.execute(statement)

    with Stack("embedded", tmp_path, data_dir="crossbook-data").start_all() as stack:
        traded = trade_around(stack, back_up)
        stack.kill("up")
        stack.configure(data_dir="backup")
        stack.await_ready(stack.start("up"))

        assert_restored(stack, *traded)
        assert adds_up(traded[0].api, traded[1])


@pytest.mark.skipif(OUTSIDE_KAFKA, reason="it copies the broker's own folder")
def test_a_copy_of_a_stopped_broker_restores_with_an_empty_redis(tmp_path):
    def while_stopped(*steps):
        for name in SERVICES:
            stack.send_signal(name, signal.SIGTERM)
        assert [stack.processes[name].wait() for name in SERVICES] == [0] * 4
        # The broker saves as it stops, and its launcher would not wait for that if signalled too.
        (broker,) = psutil.Process(stack.processes["kafka"].pid).children()
        broker.terminate()
        stack.processes["kafka"].wait()
        for step in steps:
            step()
        stack.start_again("kafka")
        eventually(lambda: listens(stack.kafka_port))
        for name in SERVICES:
            stack.start_again(name)
        stack.await_ready(*SERVICES)

    log, copy = tmp_path / "kafka", tmp_path / "copy"
    with Stack("kafka", tmp_path, partitions=2).start_all() as stack:
        traded = trade_around(stack, lambda: while_stopped(lambda: shutil.copytree(log, copy)))
        while_stopped(
            lambda: shutil.rmtree(log),
            lambda: copy.rename(log),
            lambda: stack.kill("redis"),
            stack.start_redis,
        )

        assert_restored(stack, *traded)
