"""This package translates Binance's spot API to the gateway's own. It holds no trading rule."""
