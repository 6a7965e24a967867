"""This module runs the system's PgBouncer on loopback, in transaction mode."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.postgres import PASSWORD, USER, Postgres
from testbed.stack import eventually, free_port, listens

# Debian keeps it off an ordinary user's path.
PROGRAM = shutil.which("pgbouncer", path=f"{os.environ.get('PATH', '')}:/usr/sbin") or "pgbouncer"
# Clients share two server connections in rotation, so that any reliance on session state shows.
_SETTINGS = """
[databases]
* = host=127.0.0.1 port={server_port}

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
default_pool_size = 2
server_round_robin = 1
"""


@contextmanager
def pgbouncer(server: Postgres) -> Iterator[int]:
    """Run it in front of all the server's databases, and yield its port."""
    port = free_port()
    (server.folder / "users.txt").write_text(f'"{USER}" "{PASSWORD}"\n')
    settings = _SETTINGS.format(server_port=server.port, port=port)
    (server.folder / "pgbouncer.ini").write_text(settings)
    process = server.spawn(PROGRAM, "pgbouncer.ini")
    try:
        eventually(lambda: listens(port), what="PgBouncer")
        yield port
    finally:
        process.kill()
        process.wait()
