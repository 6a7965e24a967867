"""How the commands print tables, lists, order books and progress."""
