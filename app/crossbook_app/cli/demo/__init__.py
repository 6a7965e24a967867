"""`crossbook demo` starts an example exchange and trades on it."""
