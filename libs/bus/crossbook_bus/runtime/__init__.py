"""Runs shards over a log and a store, and reports their health and metrics."""
