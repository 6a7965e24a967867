"""The gateway's read-only copy of the shards' state, kept current by their feeds."""
