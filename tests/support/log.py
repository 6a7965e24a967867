"""This module reads a running exchange's log as a downstream consumer would, with no adapter."""

import asyncio
import sqlite3
from contextlib import closing

from aiokafka import AIOKafkaConsumer, TopicPartition


def records(stack, topic, partitions):
    """Return each partition's records, oldest first."""
    if stack.kind == "kafka":
        return asyncio.run(_from_kafka(stack, f"{stack.namespace}.{topic}", partitions))
    query = (
        "SELECT record FROM log JOIN partitions ON id = partition_id "
        "WHERE topic = ? AND partition = ? ORDER BY offset"
    )
    path = stack.folder / "data" / "crossbook.db"
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return [[row for (row,) in db.execute(query, (topic, n))] for n in range(partitions)]


async def _from_kafka(stack, topic, count):
    found = {TopicPartition(topic, index): [] for index in range(count)}
    async with AIOKafkaConsumer(bootstrap_servers=stack.env["CROSSBOOK_KAFKA"]) as consumer:
        consumer.assign(list(found))
        await consumer.seek_to_beginning()
        for partition, end in (await consumer.end_offsets(list(found))).items():
            while await consumer.position(partition) < end:
                found[partition].append((await consumer.getone(partition)).value)
    return list(found.values())
