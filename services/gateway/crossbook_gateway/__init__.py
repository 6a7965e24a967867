"""The gateway serves the API. It authenticates callers, validates and publishes their commands, and
answers queries and streams from the shards' checkpoints and feeds."""
