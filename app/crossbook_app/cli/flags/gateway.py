"""The gateway's flags: its listeners, keys, TLS and limits."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from crossbook.transport.connection import DEFAULT_ADDRESS
from crossbook_app.cli.flags.addresses import host_and_port, parse_networks
from crossbook_app.cli.flags.options import fail, flag, read_secret
from crossbook_bus.errors import Fault
from crossbook_gateway.settings import GatewaySettings, Limits

AllowPlaintext = Annotated[
    bool, flag("allow-plaintext", "Listen beyond loopback without TLS.", "Gateway")
]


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
        Path | None, flag("operator-key-file", "A file that holds the operator's key.", "Gateway")
    ] = None
    signing_key: Annotated[
        str | None, flag("signing-key", "Keys' signing secrets are derived from it.", "Gateway")
    ] = None
    signing_key_file: Annotated[
        Path | None, flag("signing-key-file", "A file that holds the signing key.", "Gateway")
    ] = None
    tls_cert: Annotated[Path | None, flag("tls-cert", "A PEM chain; turns TLS on.", "Gateway")] = (
        None
    )
    tls_key: Annotated[Path | None, flag("tls-key", "The chain's PEM private key.", "Gateway")] = (
        None
    )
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
        flag("trusted-proxy", "Addresses or networks whose x-forwarded-for is trusted.", "Limits"),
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
        key = read_secret("operator-key", self.operator_key, self.operator_key_file) or ""
        signing_key = read_secret("signing-key", self.signing_key, self.signing_key_file) or ""
        for name, text in (("operator's", key), ("signing", signing_key)):
            if re.fullmatch(r"[!-~]*", text) is None:
                fail(f"the {name} key must be printable ASCII with no spaces", 2)
        if (self.tls_cert is None) != (self.tls_key is None):
            fail("TLS needs both --tls-cert and --tls-key", 2)
        limits = Limits(
            commands_per_second=self.rate_limit,
            keyless_calls_per_second=self.keyless_rate_limit,
            rows_per_second=self.row_limit,
            exempt=parse_networks("exempt-addresses", self.exempt_addresses),
            proxies=parse_networks("trusted-proxy", self.trusted_proxy),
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
