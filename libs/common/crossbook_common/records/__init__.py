"""Generated from proto/records by `make proto`."""
