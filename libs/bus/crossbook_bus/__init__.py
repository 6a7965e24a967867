"""The framework that runs shards over a log and a store. It knows nothing of trading."""
