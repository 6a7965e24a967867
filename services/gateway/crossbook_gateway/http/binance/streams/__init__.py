"""The events of Binance's market streams and user data streams."""
