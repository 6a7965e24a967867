"""The settings for connecting to Kafka and for creating topics."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from crossbook_bus.errors import Fault


@dataclass(frozen=True)
class KafkaSettings:
    servers: str
    namespace: str = "crossbook"
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    sasl_mechanism: str = "SCRAM-SHA-512"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    # New topics get this many replicas. None means one for each broker, live or not, up to 3.
    replication: int | None = None
    # This allows topics that can lose an answered command to be created and used.
    unsynced: bool = False

    def connection(self) -> dict[str, Any]:
        options: dict[str, Any] = {"client_id": self.namespace}
        if self.key_file is not None and self.cert_file is None:
            raise Fault("--kafka-key needs its certificate; give --kafka-cert too")
        tls = self.tls or self.ca_file is not None or self.cert_file is not None
        if tls:
            try:
                context = options["ssl_context"] = ssl.create_default_context(cafile=self.ca_file)
                if self.cert_file is not None:
                    # With no password at all, OpenSSL would prompt for an encrypted key's.
                    context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise Fault(f"cannot load the TLS files for Kafka: {error}") from None
        if (self.username is None) != (self.password is None):
            raise Fault("SASL needs both --kafka-username and --kafka-password")
        protocol = "SSL" if tls else "PLAINTEXT"
        if self.username is not None:
            protocol = f"SASL_{protocol}"
            options["sasl_mechanism"] = self.sasl_mechanism
            options.update(sasl_plain_username=self.username, sasl_plain_password=self.password)
        return {**options, "security_protocol": protocol}

    def topic(self, name: str) -> str:
        return f"{self.namespace}.{name}"
