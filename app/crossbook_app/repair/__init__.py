"""These modules change an exchange's log directly: they upgrade it, move it and void messages."""
