"""These modules read the files that users give the command: orders and declarations."""
