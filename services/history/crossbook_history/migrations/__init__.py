"""Alembic's migration scripts. A script that has been released never changes."""
