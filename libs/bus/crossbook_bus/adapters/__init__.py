"""Implementations of the log and the store: Kafka and Redis, or SQLite for a single process."""
