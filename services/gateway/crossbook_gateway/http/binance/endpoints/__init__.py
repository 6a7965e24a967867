"""These modules handle Binance's methods, for both REST and the request socket."""
