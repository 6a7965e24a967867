"""This module runs three brokers with Kafka's default timeouts, and administers them."""

import asyncio
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self

from aiokafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest

from crossbook_bus.adapters.kafka.connections import BrokerConnections
from crossbook_bus.adapters.kafka.metadata import MetadataRequest, PartitionMetadata, parse_response
from crossbook_bus.errors import Unavailable
from testbed.kafka.broker import KafkaNode, new_cluster_id
from testbed.kafka.tcp_relay import TcpRelay
from testbed.stack import eventually, free_port

BROKERS = (1, 2, 3)
USER, PASSWORD = "crossbook", "correct-horse"
_CONTROLLER = 9
# These are Kafka's numbers for the parts of an ACL.
_OPERATIONS = {
    "Read": 3,
    "Write": 4,
    "Create": 5,
    "Delete": 6,
    "Describe": 8,
    "DescribeConfigs": 10,
}
_TOPIC, _PREFIXED, _ALLOW = 2, 4, 3
_SECURED = {
    "listener.security.protocol.map": "BROKER:PLAINTEXT,CONTROLLER:PLAINTEXT,USER:SASL_PLAINTEXT",
    "listener.name.user.sasl.enabled.mechanisms": "SCRAM-SHA-512",
    "listener.name.user.scram-sha-512.sasl.jaas.config": (
        "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    ),
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    # The brokers and this module connect anonymously.
    "super.users": "User:ANONYMOUS",
}


class KafkaCluster:
    """Each broker is also a controller, unless `separate_controller` is set.

    Then one controller runs by itself, and each broker reaches it through a relay that a test can
    cut. If `secured` is set, `servers` accepts only USER, by SCRAM.
    """

    def __init__(
        self, folder: Path, separate_controller: bool = False, secured: bool = False
    ) -> None:
        self.addresses = {number: f"127.0.0.1:{free_port()}" for number in BROKERS}
        users = {number: f"127.0.0.1:{free_port()}" for number in BROKERS}
        self.servers = ",".join((users if secured else self.addresses).values())
        ports = {
            number: free_port() for number in ([_CONTROLLER] if separate_controller else BROKERS)
        }
        self.relays = {
            number: TcpRelay(ports[_CONTROLLER]) for number in BROKERS if separate_controller
        }
        self._secured, self.nodes = secured, dict[int, KafkaNode]()
        for number in sorted({*BROKERS, *ports}):
            listeners, roles = {}, []
            if number in BROKERS:
                roles.append("broker")
                listeners["BROKER"] = self.addresses[number]
                listeners |= {"USER": users[number]} if secured else {}
            if number in ports:
                roles.append("controller")
                listeners["CONTROLLER"] = f"127.0.0.1:{ports[number]}"
            voters = {_CONTROLLER: self.relays[number].port} if number in self.relays else ports
            settings: dict[str, object] = {
                "node.id": number,
                "process.roles": ",".join(roles),
                "listeners": ",".join(f"{name}://{at}" for name, at in listeners.items()),
                "controller.quorum.voters": ",".join(
                    f"{voter}@127.0.0.1:{port}" for voter, port in voters.items()
                ),
                **(_SECURED if secured else {}),
            }
            # Three optimizing compilers would take both cores for the first minute.
            self.nodes[number] = KafkaNode(
                folder / f"node-{number}", settings, "-XX:TieredStopAtLevel=1"
            )

    def __enter__(self) -> Self:
        cluster = new_cluster_id()
        login = ["--add-scram", f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"]
        try:
            for node in self.nodes.values():
                node.format(cluster, *(login if self._secured else []))
            self.start(*self.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in self.nodes.values():
            node.stop()
        for relay in self.relays.values():
            relay.close()

    def start(self, *numbers: int) -> None:
        for number in numbers:
            self.nodes[number].start()
        for number in numbers:
            self.nodes[number].await_started()

    def ask(self, number: int, request: Any) -> Any:
        async def ask() -> Any:
            with closing(BrokerConnections({"security_protocol": "PLAINTEXT"})) as connections:
                return await connections.send(self.addresses[number], request)

        return asyncio.run(ask())

    def partitions(self, asking: int, prefix: str) -> list[PartitionMetadata]:
        """Return the partitions as that broker sees them, or none if it does not respond."""
        with suppress(Unavailable):
            topics = parse_response(self.ask(asking, MetadataRequest(None))).topics
            return [one for name in topics if name.startswith(prefix) for one in topics[name]]
        return []

    def busiest(self, prefix: str) -> int:
        """Return the broker that leads the most of these topics' partitions."""
        leaders = Counter(one.leader for one in self.partitions(BROKERS[0], prefix))
        return max(BROKERS, key=lambda number: leaders[self.addresses[number]])

    def await_leaders(self, among: Collection[int], prefix: str, in_sync: int = 2) -> None:
        """Wait until one of these brokers reports that they lead every partition."""
        wanted = {self.addresses[number] for number in among}

        def led(asking: int) -> bool:
            found = self.partitions(asking, prefix)
            return bool(found) and all(p.leader in wanted and p.in_sync >= in_sync for p in found)

        eventually(lambda: any(map(led, among)), 120, f"brokers {among} to lead")

    def set_acls(self, prefix: str, operations: Mapping[str, bool]) -> None:
        """Grant USER the operations that map to True on these topics, and revoke the others."""
        for operation, allowed in operations.items():
            request = (CreateAclsRequest if allowed else DeleteAclsRequest)(
                _TOPIC, prefix, _PREFIXED, f"User:{USER}", "*", _OPERATIONS[operation], _ALLOW
            )
            response = self.ask(BROKERS[0], request)
            (outcome,) = response.creation_responses if allowed else response.filter_responses
            assert not outcome[0], outcome
