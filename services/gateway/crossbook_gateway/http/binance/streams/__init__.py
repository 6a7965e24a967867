"""This package produces the events of Binance's market streams and user data streams."""
