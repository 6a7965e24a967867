"""These modules send commands in batches, and repeat them safely after a failure."""
