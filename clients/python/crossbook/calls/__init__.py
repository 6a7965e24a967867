"""The client's public methods, grouped by subject."""
