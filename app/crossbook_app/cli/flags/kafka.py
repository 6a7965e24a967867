"""The flags that say how to reach Kafka, and how to create the exchange's topics."""

import re
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from crossbook_app.cli.flags.addresses import host_and_port
from crossbook_app.cli.flags.options import fail, flag, read_secret

if TYPE_CHECKING:
    from crossbook_bus.adapters.kafka import KafkaSettings

Replication = Annotated[
    int | None, flag("replication", "Copies of each partition; up to 3 if unset.", min=1)
]
Unsynced = Annotated[
    bool, flag("unsynced", "For tests and benchmarks: accept topics that can lose an answer.")
]


class SaslMechanism(StrEnum):
    PLAIN = "PLAIN"
    SCRAM_SHA_256 = "SCRAM-SHA-256"
    SCRAM_SHA_512 = "SCRAM-SHA-512"


@dataclass(frozen=True, repr=False)
class KafkaOptions:
    kafka: Annotated[
        str | None, flag("kafka", "Brokers as HOST:PORT, with commas between.", "Kafka")
    ] = None
    namespace: Annotated[
        str, flag("namespace", "Starts the name of every topic and Redis key.", "Kafka")
    ] = "crossbook"
    kafka_tls: Annotated[bool, flag("kafka-tls", "Use TLS with the system's roots.", "Kafka")] = (
        False
    )
    kafka_ca: Annotated[Path | None, flag("kafka-ca", "Use TLS with these PEM roots.", "Kafka")] = (
        None
    )
    kafka_cert: Annotated[Path | None, flag("kafka-cert", "A client certificate.", "Kafka")] = None
    kafka_key: Annotated[
        Path | None, flag("kafka-key", "The certificate's private key.", "Kafka")
    ] = None
    kafka_sasl_mechanism: Annotated[
        SaslMechanism,
        flag("kafka-sasl-mechanism", "The SASL mechanism.", "Kafka", case_sensitive=False),
    ] = SaslMechanism.SCRAM_SHA_512
    kafka_username: Annotated[str | None, flag("kafka-username", "Turns SASL on.", "Kafka")] = None
    kafka_password: Annotated[str | None, flag("kafka-password", "The SASL password.", "Kafka")] = (
        None
    )
    kafka_password_file: Annotated[
        Path | None, flag("kafka-password-file", "A file that holds the password.", "Kafka")
    ] = None

    def settings(self, replication: int | None = None, unsynced: bool = False) -> "KafkaSettings":
        from crossbook_bus.adapters.kafka import KafkaSettings

        if not self.kafka:
            fail("no broker is set; give --kafka or CROSSBOOK_KAFKA, or try `crossbook up`", 2)
        servers = [server.strip() for server in self.kafka.split(",")]
        for server in servers:
            host_and_port("kafka", server)
        if re.fullmatch(r"[A-Za-z0-9_-]{1,100}", self.namespace) is None:
            fail(f"--namespace {self.namespace!r} must be 1 to 100 letters, digits, _ and -", 2)
        return KafkaSettings(
            servers=",".join(servers),
            namespace=self.namespace,
            tls=self.kafka_tls,
            ca_file=self.kafka_ca,
            cert_file=self.kafka_cert,
            key_file=self.kafka_key,
            sasl_mechanism=self.kafka_sasl_mechanism.value,
            username=self.kafka_username or None,
            password=read_secret("kafka-password", self.kafka_password, self.kafka_password_file),
            replication=replication,
            unsynced=unsynced,
        )
