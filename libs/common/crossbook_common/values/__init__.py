"""The basic values of trading: amounts, prices, names, refusals and the keys of stored rows."""
