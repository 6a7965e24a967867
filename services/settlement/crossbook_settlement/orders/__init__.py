"""Order entry: these modules hold funds for an order, send it to its matcher and keep its state."""
