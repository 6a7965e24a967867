"""The queries that the SQL history answers."""
