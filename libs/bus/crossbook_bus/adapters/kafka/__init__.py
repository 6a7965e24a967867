"""Implements the log on Kafka, using only aiokafka's connections and codecs.

aiokafka's producer and consumer trust whichever broker's metadata arrives last, let one hung broker
block the others, and retry without reporting why. Their other features are not needed: positions
come from checkpoints, and readers drop duplicates by sequence number.
"""

from crossbook_bus.adapters.kafka.log import KafkaLog
from crossbook_bus.adapters.kafka.settings import KafkaSettings

__all__ = ["KafkaLog", "KafkaSettings"]
