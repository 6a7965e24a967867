"""Runs the history service in a process of its own, on Kafka."""

from contextlib import closing
from functools import partial

from sqlalchemy import URL

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.runtime.process import Process
from crossbook_history.database import HistoryDatabase
from crossbook_history.recorder import LogRetention
from crossbook_history.service import run_history


async def run_alone(process: Process, kafka: KafkaSettings, url: URL, keep: LogRetention) -> None:
    """Run the history. The process is never marked as serving, so a signal ends it at once."""
    log = KafkaLog(kafka)
    try:
        with closing(HistoryDatabase(url)) as database:
            await run_history(log, database, keep, partial(process.health.report, "process"))
    finally:
        await log.close()
