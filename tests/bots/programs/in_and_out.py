"""This freqtrade strategy buys whenever it can, and sells at once."""

from freqtrade.strategy import IStrategy


class InAndOut(IStrategy):
    timeframe = "1m"
    stoploss = -0.5
    process_only_new_candles = False

    def populate_indicators(self, dataframe, metadata):
        return dataframe

    def populate_entry_trend(self, dataframe, metadata):
        return dataframe.assign(enter_long=1)

    def populate_exit_trend(self, dataframe, metadata):
        return dataframe

    def custom_exit(self, **_):
        return "at once"
