"""The public queries and streams: the catalog, order books, trades, candles and tickers."""
