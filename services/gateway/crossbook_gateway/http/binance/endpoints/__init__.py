"""The handlers of Binance's requests, which REST and the request socket share."""
