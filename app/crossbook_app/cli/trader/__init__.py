"""The commands that trade, and that read market data and the history."""
