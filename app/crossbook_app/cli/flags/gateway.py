"""The gateway's flags: its listeners, keys, TLS and limits."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from crossbook.transport.connection import DEFAULT_ADDRESS
from crossbook_app.cli.flags.addresses import host_and_port, parse_networks
from crossbook_app.cli.flags.options import fail, flag, read_secret
from crossbook_bus.errors import Fault
from crossbook_gateway.settings import GatewaySettings, Limits

AllowPlaintext = Annotated[bool, flag("Listen beyond loopback without TLS.", panel="Gateway")]


@dataclass(frozen=True)
class _LimitOptions:
    help_panel = "Limits"
    rate_limit: Annotated[
        int, flag("Commands a second for one account; 0 for no limit.", min=0)
    ] = Limits.commands_per_second
    keyless_rate_limit: Annotated[
        int, flag("Calls a second with no key, for one address; 0 for no limit.", min=0)
    ] = Limits.keyless_calls_per_second
    row_limit: Annotated[
        int, flag("Rows a second that one caller's queries read; 0 for no limit.", min=0)
    ] = Limits.rows_per_second
    exempt_addresses: Annotated[
        str, flag("Addresses or networks with no keyless limit, or `none`.")
    ] = "none"
    trusted_proxy: Annotated[
        str, flag("Addresses or networks whose x-forwarded-for is trusted.")
    ] = "none"
    max_message_bytes: Annotated[int, flag("The largest request.", min=1024, max=2**30)] = (
        Limits.message_bytes
    )
    max_streams: Annotated[int, flag("Open streams with a key, and again without.", min=1)] = (
        Limits.streams
    )
    max_streams_per_account: Annotated[int, flag("Open streams of one account.", min=1)] = (
        Limits.streams_per_account
    )
    max_streams_per_address: Annotated[int, flag("Open keyless streams of one address.", min=1)] = (
        Limits.streams_per_address
    )
    max_calls: Annotated[
        int, flag("Open unary calls with a key, and again without.", min=1, max=10**6)
    ] = Limits.calls
    max_http_connections: Annotated[int, flag("Open HTTP connections.", min=1, max=10**6)] = (
        Limits.http_connections
    )
    max_unanswered: Annotated[
        int, flag("Unanswered commands, past which more are refused.", min=1000)
    ] = Limits.unanswered_commands
    answer_seconds: Annotated[float, flag("A command's lifetime, and a call's.", min=0.1)] = (
        Limits.answer_seconds
    )
    slow_reader_seconds: Annotated[
        float, flag("A stream not read this long is cut off.", min=0.1)
    ] = Limits.slow_reader_seconds
    slow_sender_seconds: Annotated[
        float, flag("The wait for an HTTP request's head, or body.", min=0.1)
    ] = Limits.slow_sender_seconds

    def settings(self) -> Limits:
        return Limits(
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


@dataclass(frozen=True, repr=False)
class GatewayOptions:
    help_panel = "Gateway"
    listen: Annotated[str, flag("HOST:PORT for gRPC.")] = DEFAULT_ADDRESS
    http_listen: Annotated[str | None, flag("HOST:PORT for the page, JSON and Binance's API.")] = (
        None
    )
    operator_key: Annotated[str | None, flag("The operator's key.")] = None
    operator_key_file: Annotated[Path | None, flag("A file that holds the operator's key.")] = None
    signing_key: Annotated[str | None, flag("Keys' signing secrets are derived from it.")] = None
    signing_key_file: Annotated[Path | None, flag("A file that holds the signing key.")] = None
    tls_cert: Annotated[Path | None, flag("A PEM chain; turns TLS on.")] = None
    tls_key: Annotated[Path | None, flag("The chain's PEM private key.")] = None
    allow_plaintext: AllowPlaintext = False
    limits: _LimitOptions = field(default_factory=_LimitOptions)

    def settings(self) -> GatewaySettings:
        key = read_secret("operator-key", self.operator_key, self.operator_key_file) or ""
        signing_key = read_secret("signing-key", self.signing_key, self.signing_key_file) or ""
        for name, text in (("operator's", key), ("signing", signing_key)):
            if re.fullmatch(r"[!-~]*", text) is None:
                fail(f"the {name} key must be printable ASCII with no spaces", 2)
        if (self.tls_cert is None) != (self.tls_key is None):
            fail("TLS needs both --tls-cert and --tls-key", 2)
        limits = self.limits.settings()
        host, port = host_and_port("listen", self.listen)
        http = host_and_port("http-listen", self.http_listen) if self.http_listen else None
        tls = (self.tls_cert, self.tls_key)
        try:
            return GatewaySettings(
                host, port, key, *tls, limits, http, signing_key, self.allow_plaintext
            )
        except Fault as fault:
            fail(str(fault), 2)
