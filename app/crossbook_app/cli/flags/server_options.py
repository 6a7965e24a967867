"""The flags of the commands that run an exchange, and the settings that they make."""

import re
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from crossbook_app.cli.flags.options import fail, flag, secret
from crossbook_bus.errors import Fault
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.process import ProcessSettings
from crossbook_bus.topology import MAX_PARTITIONS
from crossbook_gateway.settings import GatewaySettings, Limits, Networks

if TYPE_CHECKING:
    from sqlalchemy import URL

    from crossbook_bus.adapters.kafka import KafkaSettings
    from crossbook_bus.adapters.redis import RedisSettings

DEFAULT_ADDRESS = "127.0.0.1:50051"
DEFAULT_DATA_DIR = Path("crossbook-data")

BlockInterval = Annotated[
    float, flag("block-interval", "Seconds from one block to the next.", min=0.01)
]
Partitions = Annotated[
    int | None,
    flag(
        "partitions",
        "Shards of each kind in a new exchange; 8 if unset.",
        min=1,
        max=MAX_PARTITIONS,
    ),
]
Replication = Annotated[
    int | None, flag("replication", "Copies of each partition; up to 3 if unset.", min=1)
]
AllowPlaintext = Annotated[
    bool, flag("allow-plaintext", "Listen beyond loopback without TLS.", "Gateway")
]
Unsynced = Annotated[
    bool, flag("unsynced", "For tests and benchmarks: accept topics that can lose an answer.")
]


def host_and_port(name: str, text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text)
    if match is None or int(match[3]) > 65535:
        fail(f"--{name} {text!r} is not HOST:PORT, such as {DEFAULT_ADDRESS}", 2)
    return match[1] or match[2], int(match[3])


def _networks(name: str, text: str) -> Networks:
    parts = [] if text.strip().lower() == "none" else text.replace(",", " ").split()
    try:
        return tuple(ip_network(part, strict=False) for part in parts)
    except ValueError:
        fail(f"--{name} {text!r} is not a list of addresses or networks, such as 10.0.0.0/8,::1", 2)


class LogLevel(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


@dataclass(frozen=True)
class ProcessOptions:
    metrics_listen: Annotated[
        str | None,
        flag("metrics-listen", "HOST:PORT for /metrics, /healthz and /readyz.", "Process"),
    ] = None
    log_level: Annotated[
        LogLevel, flag("log-level", "The least that is logged.", "Process", case_sensitive=False)
    ] = LogLevel.INFO
    stuck_seconds: Annotated[
        float,
        flag("stuck-seconds", "/healthz fails after this long without progress.", "Process", min=1),
    ] = ProcessSettings.stuck_seconds

    def settings(self) -> ProcessSettings:
        listen = (
            host_and_port("metrics-listen", self.metrics_listen) if self.metrics_listen else None
        )
        return ProcessSettings(listen, self.log_level.value, self.stuck_seconds)


@dataclass(frozen=True)
class ShardOptions:
    checkpoint_interval: Annotated[
        float,
        flag(
            "checkpoint-interval",
            "Seconds between checkpoints that nobody asks for.",
            "Shards",
            min=0.01,
        ),
    ] = CheckpointSettings.checkpoint_seconds
    snapshot_bytes: Annotated[
        int,
        flag(
            "snapshot-bytes", "Bytes of a shard's inbox between its snapshots.", "Shards", min=4096
        ),
    ] = CheckpointSettings.snapshot_bytes

    def cadence(self) -> CheckpointSettings:
        return CheckpointSettings(self.checkpoint_interval, self.snapshot_bytes)


@dataclass(frozen=True, repr=False)
class GatewayOptions:
    listen: Annotated[str, flag("listen", "HOST:PORT for gRPC.", "Gateway")] = DEFAULT_ADDRESS
    http_listen: Annotated[
        str | None,
        flag("http-listen", "HOST:PORT for the page, JSON and Binance's API.", "Gateway"),
    ] = None
    operator_key: Annotated[str | None, flag("operator-key", "The operator's key.", "Gateway")] = (
        None
    )
    operator_key_file: Annotated[
        Path | None, flag("operator-key-file", "A file that holds it.", "Gateway")
    ] = None
    signing_key: Annotated[
        str | None, flag("signing-key", "Keys' signing secrets are derived from it.", "Gateway")
    ] = None
    signing_key_file: Annotated[
        Path | None, flag("signing-key-file", "A file that holds it.", "Gateway")
    ] = None
    tls_cert: Annotated[Path | None, flag("tls-cert", "A PEM chain; turns TLS on.", "Gateway")] = (
        None
    )
    tls_key: Annotated[Path | None, flag("tls-key", "Its PEM private key.", "Gateway")] = None
    allow_plaintext: AllowPlaintext = False
    rate_limit: Annotated[
        int,
        flag("rate-limit", "Commands a second for one account; 0 for no limit.", "Limits", min=0),
    ] = Limits.commands_per_second
    keyless_rate_limit: Annotated[
        int,
        flag(
            "keyless-rate-limit",
            "Calls a second with no key, for one address; 0 for no limit.",
            "Limits",
            min=0,
        ),
    ] = Limits.keyless_calls_per_second
    row_limit: Annotated[
        int,
        flag(
            "row-limit",
            "Rows a second that one caller's queries read; 0 for no limit.",
            "Limits",
            min=0,
        ),
    ] = Limits.rows_per_second
    exempt_addresses: Annotated[
        str,
        flag(
            "exempt-addresses", "Addresses or networks with no keyless limit, or `none`.", "Limits"
        ),
    ] = "none"
    trusted_proxy: Annotated[
        str,
        flag("trusted-proxy", "Addresses or networks whose x-forwarded-for is believed.", "Limits"),
    ] = "none"
    max_message_bytes: Annotated[
        int, flag("max-message-bytes", "The largest request.", "Limits", min=1024, max=2**30)
    ] = Limits.message_bytes
    max_streams: Annotated[
        int, flag("max-streams", "Open streams with a key, and again without.", "Limits", min=1)
    ] = Limits.streams
    max_streams_per_account: Annotated[
        int, flag("max-streams-per-account", "Open streams of one account.", "Limits", min=1)
    ] = Limits.streams_per_account
    max_streams_per_address: Annotated[
        int,
        flag("max-streams-per-address", "Open keyless streams of one address.", "Limits", min=1),
    ] = Limits.streams_per_address
    max_calls: Annotated[
        int,
        flag(
            "max-calls",
            "Open unary calls with a key, and again without.",
            "Limits",
            min=1,
            max=10**6,
        ),
    ] = Limits.calls
    max_http_connections: Annotated[
        int, flag("max-http-connections", "Open HTTP connections.", "Limits", min=1, max=10**6)
    ] = Limits.http_connections
    max_unanswered: Annotated[
        int,
        flag(
            "max-unanswered",
            "Unanswered commands, past which more are refused.",
            "Limits",
            min=1000,
        ),
    ] = Limits.unanswered_commands
    answer_seconds: Annotated[
        float, flag("answer-seconds", "A command's lifetime, and a call's.", "Limits", min=0.1)
    ] = Limits.answer_seconds
    slow_reader_seconds: Annotated[
        float,
        flag("slow-reader-seconds", "A stream not read this long is cut off.", "Limits", min=0.1),
    ] = Limits.slow_reader_seconds
    slow_sender_seconds: Annotated[
        float,
        flag(
            "slow-sender-seconds",
            "The wait for an HTTP request's head, or body.",
            "Limits",
            min=0.1,
        ),
    ] = Limits.slow_sender_seconds

    def settings(self) -> GatewaySettings:
        key = secret("operator-key", self.operator_key, self.operator_key_file) or ""
        signing_key = secret("signing-key", self.signing_key, self.signing_key_file) or ""
        for name, text in (("operator's", key), ("signing", signing_key)):
            if re.fullmatch(r"[!-~]*", text) is None:
                fail(f"the {name} key must be printable ASCII with no spaces", 2)
        if (self.tls_cert is None) != (self.tls_key is None):
            fail("TLS needs both --tls-cert and --tls-key", 2)
        limits = Limits(
            commands_per_second=self.rate_limit,
            keyless_calls_per_second=self.keyless_rate_limit,
            rows_per_second=self.row_limit,
            exempt=_networks("exempt-addresses", self.exempt_addresses),
            proxies=_networks("trusted-proxy", self.trusted_proxy),
            streams_per_address=self.max_streams_per_address,
            message_bytes=self.max_message_bytes,
            streams=self.max_streams,
            calls=self.max_calls,
            streams_per_account=self.max_streams_per_account,
            unanswered_commands=self.max_unanswered,
            answer_seconds=self.answer_seconds,
            slow_reader_seconds=self.slow_reader_seconds,
            slow_sender_seconds=self.slow_sender_seconds,
            http_connections=self.max_http_connections,
        )
        host, port = host_and_port("listen", self.listen)
        http = host_and_port("http-listen", self.http_listen) if self.http_listen else None
        tls = (self.tls_cert, self.tls_key)
        try:
            return GatewaySettings(
                host, port, key, *tls, limits, http, signing_key, self.allow_plaintext
            )
        except Fault as fault:
            fail(str(fault), 2)


class Mechanism(StrEnum):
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
    kafka_key: Annotated[Path | None, flag("kafka-key", "Its private key.", "Kafka")] = None
    kafka_sasl_mechanism: Annotated[
        Mechanism, flag("kafka-sasl-mechanism", "For the username.", "Kafka", case_sensitive=False)
    ] = Mechanism.SCRAM_SHA_512
    kafka_username: Annotated[str | None, flag("kafka-username", "Turns SASL on.", "Kafka")] = None
    kafka_password: Annotated[str | None, flag("kafka-password", "Its password.", "Kafka")] = None
    kafka_password_file: Annotated[
        Path | None, flag("kafka-password-file", "A file that holds it.", "Kafka")
    ] = None

    def settings(self, replication: int | None = None, unsynced: bool = False) -> "KafkaSettings":
        from crossbook_bus.adapters.kafka import KafkaSettings

        if not self.kafka:
            fail(
                "no broker is set; give --kafka or CROSSBOOK_KAFKA, or try `crossbook up`",
                2,
            )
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
            password=secret("kafka-password", self.kafka_password, self.kafka_password_file),
            replication=replication,
            unsynced=unsynced,
        )


@dataclass(frozen=True, repr=False)
class RedisOptions:
    redis: Annotated[
        str | None, flag("redis", "A redis:// URL, or rediss:// for TLS.", "Redis")
    ] = None
    redis_ca: Annotated[Path | None, flag("redis-ca", "PEM roots for TLS.", "Redis")] = None
    redis_password: Annotated[str | None, flag("redis-password", "Its password.", "Redis")] = None
    redis_password_file: Annotated[
        Path | None, flag("redis-password-file", "A file that holds it.", "Redis")
    ] = None

    def settings(self, namespace: str) -> "RedisSettings":
        from crossbook_bus.adapters.redis import RedisSettings

        if not self.redis:
            fail("no Redis is set; give --redis redis://HOST:PORT or CROSSBOOK_REDIS", 2)
        password = secret("redis-password", self.redis_password, self.redis_password_file)
        return RedisSettings(self.redis, namespace, password, self.redis_ca)


@dataclass(frozen=True, repr=False)
class DatabaseOptions:
    database: Annotated[
        str | None, flag("database", "The history's postgresql:// URL, or `none`.", "History")
    ] = None
    database_password: Annotated[
        str | None, flag("database-password", "Its password.", "History")
    ] = None
    database_password_file: Annotated[
        Path | None, flag("database-password-file", "A file that holds it.", "History")
    ] = None

    def url(self, data_dir: Path | None = None) -> "URL | None":
        """An embedded exchange has a file in its folder, unless it is told otherwise."""
        if (self.database or "").lower() == "none" or not (self.database or data_dir):
            return None
        from crossbook_history.database import file_url, parse_url

        if data_dir is not None and not self.database:
            from crossbook_app.serve.embedded import HISTORY_ELSEWHERE_FILE

            if (marker := data_dir / HISTORY_ELSEWHERE_FILE).exists():
                fail(
                    "this exchange keeps its history in another database; give it in --database "
                    f"or CROSSBOOK_DATABASE, or delete {marker} to go back to history.db",
                    2,
                )
            return file_url(data_dir)
        password = secret("database-password", self.database_password, self.database_password_file)
        try:
            return parse_url(self.database or "", password)
        except Fault as fault:
            fail(str(fault), 2)
