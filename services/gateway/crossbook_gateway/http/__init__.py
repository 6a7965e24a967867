"""The HTTP listener serves the API as JSON, Binance's spot API, and the trading page."""
