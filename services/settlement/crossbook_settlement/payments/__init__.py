"""Deposits, withdrawals, clawbacks and transfers between accounts."""
