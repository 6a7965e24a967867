"""Connects the history to PostgreSQL, directly or through PgBouncer in transaction mode.

PgBouncer refuses startup parameters that it does not know, and may give each transaction another
session. So no statement is prepared, and the server's settings are set in each transaction.
"""

import os
import re
import ssl

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict

from crossbook_bus.errors import Fault

# With these defaults, the client drops an unreachable server after ten seconds.
_DEFAULTS = {
    "application_name": "crossbook",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "keepalives_count": "5",
    "tcp_user_timeout": "10000",
}
# The server likewise drops a writer that is unreachable or frozen, which frees the lock for another
# replica. A table that someone else has locked is reported as an outage.
_BEGIN_WRITING = f"""
SET LOCAL tcp_keepalives_idle = 5;
SET LOCAL tcp_keepalives_interval = 1;
SET LOCAL tcp_keepalives_count = 5;
SET LOCAL tcp_user_timeout = '10s';
SET LOCAL idle_in_transaction_session_timeout = '30s';
SELECT pg_advisory_xact_lock({int.from_bytes(b"crossbk")});
SET LOCAL lock_timeout = '5s'
"""
_BAD_URL = (
    "the database's URL must be postgresql://USER@HOST:PORT/NAME, with any of libpq's parameters "
    "after a ?; in a password, write @ as %40, / as %2F and % as %25"
)


def parse_url(text: str, password: str | None) -> sa.URL:
    """Return a URL whose query holds libpq's parameters, including the hosts and their ports."""
    try:
        given = {name: str(value) for name, value in conninfo_to_dict(text).items()}
    except (psycopg.ProgrammingError, UnicodeError):
        # libpq's own message quotes the text, which may hold a password.
        raise Fault(_BAD_URL) from None
    # libpq takes what follows a bare @ or / in a password for the host or the database's name.
    is_misread = re.match(r"[^:]*://[^@/]*[@/][^?]*@", text)
    if is_misread or not re.fullmatch(r"[0-9,]*", given.get("port", "")):
        raise Fault(_BAD_URL)
    url_password = given.pop("password", None)
    query = _DEFAULTS | _defaults_for(given) | given
    return sa.URL.create("postgresql", password=password or url_password, query=query)


def _defaults_for(given: dict[str, str]) -> dict[str, str]:
    defaults = {}
    if "," in given.get("host", "") + given.get("hostaddr", ""):
        # libpq would otherwise stay with the first host that answers, even a standby.
        defaults["target_session_attrs"] = "read-write"
    has_roots = (
        "service" in given
        or os.environ.keys() & {"PGSERVICE", "PGSSLROOTCERT"}
        or os.path.exists(os.path.expanduser("~/.postgresql/root.crt"))  # noqa: PTH110, PTH111
    )
    if given.get("sslmode", os.environ.get("PGSSLMODE")) == "verify-full" and not has_roots:
        # The OpenSSL in psycopg's wheel may look for the system's roots in the wrong place.
        defaults["sslrootcert"] = ssl.get_default_verify_paths().cafile or "system"
    return defaults


def create_engine(url: sa.URL, pool_size: int) -> sa.Engine:
    # With the encoding left to a SQL_ASCII database, psycopg would return text as bytes.
    fixed = {"password": url.password, "client_encoding": "UTF8", "prepare_threshold": None}
    engine = sa.create_engine(
        "postgresql+psycopg://",
        connect_args={**url.query, **fixed},
        pool_size=pool_size,
        pool_pre_ping=True,
    )
    sa.event.listen(engine, "handle_error", _reconnect_after_a_failed_write)
    return engine


def begin_writing(connection: sa.Connection) -> None:
    connection.execution_options(writes=True).exec_driver_sql(_BEGIN_WRITING)


def _reconnect_after_a_failed_write(context: sa.engine.ExceptionContext) -> None:
    """Discard a connection whose write failed.

    A session can keep a fault after the outage ends, as a read-only session does. Closing it in
    mid-transaction also makes PgBouncer drop its own connection to the server.
    """
    if context.connection is not None and context.connection.get_execution_options().get("writes"):
        context.is_disconnect = True
