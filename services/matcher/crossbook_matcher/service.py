"""Declares the matcher service: its core and its metrics."""

from crossbook_bus.runtime.service import Service
from crossbook_common.sharding import MATCHER, ROLES
from crossbook_matcher.core import Matcher

SERVICE = Service(
    ROLES,
    {MATCHER: Matcher},
    {
        "open_orders": "Orders resting on the books.",
        "waiting_stops": "Stop orders that have yet to enter.",
        "busy_pairs": "Pairs whose orders are held behind a sweep or a cascade of stops.",
        "halted": "1 while the exchange is halted.",
        "trades_total": "Trades made.",
        "expiries_total": "Orders closed by their good_til.",
        "stops_fired_total": "Stop orders that have entered.",
        "stopped_by_band_total": "Takers that a price band has stopped.",
        "orders_swept_total": "Orders cancelled by a closing or a new grid.",
    },
)
