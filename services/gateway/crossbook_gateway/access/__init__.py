"""Authentication of callers, their permissions and their limits."""
