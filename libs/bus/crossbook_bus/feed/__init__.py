"""The feed, which carries a shard's changed rows to gateways ahead of its next checkpoint."""
