"""The registry is the one shard that writes assets, markets, parameters, keys and supply."""
