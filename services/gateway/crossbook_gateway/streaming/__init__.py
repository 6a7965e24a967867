"""What all streams share: fan-out, cursors, and a bound on the time that they take."""
