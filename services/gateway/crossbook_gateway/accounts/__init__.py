"""The queries and streams of an account's orders, balances and fills."""
