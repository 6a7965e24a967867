"""These functions build a driver's commands, and summarize its results."""


def place(instrument, side, quantity, price, **more):
    terms = {"side": side, "quantity": str(quantity), "price": str(price)}
    return {"kind": "place", "pair": instrument.pair, **terms, **more}


def modify(order_id, **changes):
    return {"kind": "modify", "order_id": order_id, **changes}


def cancel(order_id):
    return {"kind": "cancel", "order_id": order_id}


def outcomes(results):
    return [result.get("status") or result["error"] for result in results]


def rest(instrument, account, side, quantity, price):
    """Place an order through the API, bypassing the client."""
    return instrument.api.PlaceOrder(
        account=account,
        order_id=f"{side}-{price}",
        base_denom=instrument.base_denom,
        quote_denom=instrument.quote_denom,
        side=f"SIDE_{side.upper()}",
        quantity=str(quantity),
        price=str(price),
        units="UNITS_DISPLAY",
    ).order
