"""The machinery that all streams share: fan-out, cursors, and a bound on their CPU time."""
