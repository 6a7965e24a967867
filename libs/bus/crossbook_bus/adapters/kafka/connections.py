"""Connections to brokers. A broker serves one request at a time on each connection, so fetches,
writes and short control requests use separate sets of them."""

import asyncio
from collections import defaultdict
from typing import Any

from aiokafka.conn import create_conn, get_ip_port_afi
from aiokafka.errors import KafkaError

from crossbook_bus.adapters.kafka.failures import unreachable
from crossbook_bus.errors import Outage, Unavailable

DEADLINE_SECONDS = 5
# Retries last long enough for a planned change of leader. Replacing a dead one takes longer.
RETRY_SECONDS, PAUSE_SECONDS = 2, 0.1
# aiokafka's own timeout must never expire before ours.
_LIBRARY_TIMEOUT_MS = 120_000


class BrokerConnections:
    """One connection to each broker, by HOST:PORT. A hung broker does not block the others."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._connections: dict[str, Any] = {}
        self._has_answered: set[str] = set()
        self._connect_locks = defaultdict[str, asyncio.Lock](asyncio.Lock)
        # This maps the deadline of each pending request to its broker.
        self._pending: dict[asyncio.Timeout, str] = {}

    async def send(self, broker: str, request: Any, seconds: float = DEADLINE_SECONDS) -> Any:
        deadline, connection = asyncio.timeout(seconds), None
        try:
            async with deadline:
                self._pending[deadline] = broker
                connection = await self._connection(broker)
                response = await connection.send(request)
        # uvloop raises RuntimeError for a write to a socket that has just closed.
        except (KafkaError, OSError, RuntimeError) as error:
            if connection is not None:
                connection.close()
            if deadline not in self._pending:
                why = f"cannot use Kafka at {broker}: it has left the cluster"
                raise Unavailable(why, Outage.KAFKA_NO_LEADER) from None
            protocol = None if broker in self._has_answered else self._options["security_protocol"]
            raise unreachable(broker, error, seconds, protocol) from None
        finally:
            self._pending.pop(deadline, None)
        self._has_answered.add(broker)
        return response

    async def _connection(self, broker: str) -> Any:
        async with self._connect_locks[broker]:
            connection = self._connections.get(broker)
            if connection is None or not connection.connected():
                host, port, _ = get_ip_port_afi(broker)
                connection = self._connections[broker] = await create_conn(
                    host, port, request_timeout_ms=_LIBRARY_TIMEOUT_MS, **self._options
                )
            return connection

    def abandon(self, broker: str) -> None:
        """Fail the requests that are pending on this broker."""
        for deadline, target in list(self._pending.items()):
            if target == broker and not deadline.expired():
                del self._pending[deadline]
                deadline.reschedule(0)

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
