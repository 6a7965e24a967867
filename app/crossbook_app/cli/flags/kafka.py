"""The flags that say how to reach Kafka, and how to create the exchange's topics."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from crossbook_app.cli.flags.addresses import host_and_port
from crossbook_app.cli.flags.options import fail, flag, read_secret

if TYPE_CHECKING:
    from crossbook_bus.adapters.kafka import KafkaSettings

SaslMechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
Replication = Annotated[int | None, flag("Copies of each partition; up to 3 if unset.", min=1)]
Unsynced = Annotated[bool, flag("For tests and benchmarks: accept topics that can lose an answer.")]


@dataclass(frozen=True, repr=False)
class KafkaOptions:
    help_panel = "Kafka"
    kafka: Annotated[str | None, flag("Brokers as HOST:PORT, with commas between.")] = None
    namespace: Annotated[str, flag("Starts the name of every topic and Redis key.")] = "crossbook"
    kafka_tls: Annotated[bool, flag("Use TLS with the system's roots.")] = False
    kafka_ca: Annotated[Path | None, flag("Use TLS with these PEM roots.")] = None
    kafka_cert: Annotated[Path | None, flag("A client certificate.")] = None
    kafka_key: Annotated[Path | None, flag("The certificate's private key.")] = None
    kafka_sasl_mechanism: Annotated[
        SaslMechanism, flag("The SASL mechanism.", case_sensitive=False)
    ] = "SCRAM-SHA-512"
    kafka_username: Annotated[str | None, flag("Turns SASL on.")] = None
    kafka_password: Annotated[str | None, flag("The SASL password.")] = None
    kafka_password_file: Annotated[Path | None, flag("A file that holds the password.")] = None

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
            sasl_mechanism=self.kafka_sasl_mechanism,
            username=self.kafka_username or None,
            password=read_secret("kafka-password", self.kafka_password, self.kafka_password_file),
            replication=replication,
            unsynced=unsynced,
        )
