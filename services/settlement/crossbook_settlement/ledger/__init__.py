"""Accounts, balances, holds and fees, and the shard's copy of the catalog."""
