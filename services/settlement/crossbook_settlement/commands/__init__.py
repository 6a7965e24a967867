"""These modules decide when each of an account's commands runs."""
