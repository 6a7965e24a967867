"""Connections to brokers. A broker takes one request at a time from each, so reads, writes and
quick questions have a line apiece."""

import asyncio
from collections import defaultdict
from typing import Any

from aiokafka.conn import create_conn, get_ip_port_afi
from aiokafka.errors import KafkaError

from crossbook_bus.adapters.kafka.failures import unreachable
from crossbook_bus.errors import Outage, Unavailable

DEADLINE_SECONDS = 5
# aiokafka's own deadline, which must never be the first to end.
_BACKSTOP_MS = 120_000


class BrokerConnections:
    """One connection to each broker, named HOST:PORT. No broker's silence holds up another's."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._connections: dict[str, Any] = {}
        self._proven: set[str] = set()
        self._dialling = defaultdict[str, asyncio.Lock](asyncio.Lock)
        # Each request under way, with its broker.
        self._waiting: dict[asyncio.Timeout, str] = {}

    async def send(self, broker: str, request: Any, seconds: float = DEADLINE_SECONDS) -> Any:
        deadline, connection = asyncio.timeout(seconds), None
        try:
            async with deadline:
                self._waiting[deadline] = broker
                connection = await self._connection(broker)
                response = await connection.send(request)
        # uvloop raises RuntimeError for a write to a socket that has just closed.
        except (KafkaError, OSError, RuntimeError) as error:
            if connection is not None:
                connection.close()
            if deadline not in self._waiting:
                raise Unavailable(
                    f"cannot use Kafka at {broker}: it has left the cluster", Outage.KAFKA_NO_LEADER
                ) from None
            protocol = None if broker in self._proven else self._options["security_protocol"]
            raise unreachable(broker, error, seconds, protocol) from None
        finally:
            self._waiting.pop(deadline, None)
        self._proven.add(broker)
        return response

    async def _connection(self, broker: str) -> Any:
        async with self._dialling[broker]:
            connection = self._connections.get(broker)
            if connection is None or not connection.connected():
                host, port, _ = get_ip_port_afi(broker)
                connection = self._connections[broker] = await create_conn(
                    host, port, request_timeout_ms=_BACKSTOP_MS, **self._options
                )
            return connection

    def abandon(self, broker: str) -> None:
        """Fails the requests that wait for it."""
        for deadline, its_broker in list(self._waiting.items()):
            if its_broker == broker and not deadline.expired():
                del self._waiting[deadline]
                deadline.reschedule(0)

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
