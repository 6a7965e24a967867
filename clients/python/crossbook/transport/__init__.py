"""These modules hold the gRPC connection, its streams, and the cache of assets."""
