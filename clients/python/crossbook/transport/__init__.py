"""The gRPC connection, its streams, and the cache of assets that is read through it."""
