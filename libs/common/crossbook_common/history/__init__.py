"""The interfaces of the SQL history: how shards write to it, and how gateways search it."""
