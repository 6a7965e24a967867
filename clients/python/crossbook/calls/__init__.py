"""These modules hold the client's public methods, grouped by subject."""
