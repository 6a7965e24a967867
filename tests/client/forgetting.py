"""This helper makes a real exchange forget an account's closed orders."""

from testbed.api import Book


def forget_closed_orders(instrument, account):
    """Close one more order while the shard may remember only one."""
    api, before = instrument.api, instrument.api.GetParams().params
    api.UpdateParams(params={"closed_order_history": 1})
    book = Book(api, instrument.base_denom, instrument.quote_denom)
    book.buy(account, 1, "1e-6", time_in_force="TIME_IN_FORCE_IOC")
    api.UpdateParams(params=before)
