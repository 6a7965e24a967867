"""Migrates a database's tables to this release's revision."""

from pathlib import Path

import sqlalchemy as sa

from crossbook_bus.errors import Fault

REVISION = "1"
SCRIPTS = Path(__file__).with_name("migrations")


def revision_of(connection: sa.Connection) -> str:
    """Return the revision of the database's tables, or "" if it has none yet."""
    if not sa.inspect(connection).has_table("alembic_version"):
        return ""
    found = str(connection.scalar(sa.text("SELECT version_num FROM alembic_version")))
    if not found.isdecimal() or int(found) > int(REVISION):
        raise Fault(
            f"the database's tables have revision {found!a}, and this release reads up to "
            f"{REVISION}; run the release that made them, or give the history a database of its own"
        )
    return found


def migrate(connection: sa.Connection) -> None:
    if revision_of(connection) != REVISION:
        # Alembic is slow to import, and seldom needed.
        from alembic import command, config  # noqa: PLC0415

        settings = config.Config(attributes={"connection": connection})
        settings.set_main_option("script_location", str(SCRIPTS).replace("%", "%%"))
        command.upgrade(settings, REVISION)
