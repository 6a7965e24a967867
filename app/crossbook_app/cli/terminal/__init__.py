"""These modules print tables, lists, order books and progress bars."""
