"""These modules audit a running exchange's balances, orders and ledger at a consistent cut."""
