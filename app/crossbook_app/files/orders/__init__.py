"""`crossbook submit` turns a table into orders here, and places each of them once."""
