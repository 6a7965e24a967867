"""A gateway's settings. Each gateway enforces its limits by itself."""

import socket
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_address
from pathlib import Path

from crossbook_bus.errors import Fault

Networks = tuple[IPv4Network | IPv6Network, ...]
# This many random hex digits hold 128 bits.
_MIN_KEY_LENGTH = 32


@dataclass(frozen=True)
class Limits:
    # An account's keys share this rate. A call costs one, and so does each command of a batch. The
    # bucket holds two seconds' worth. 0 turns the limit off, and the operator is exempt.
    commands_per_second: int = 5000
    # Each address has this rate for the calls that need no key.
    keyless_calls_per_second: int = 500
    # This limits the rows that the queries of a rate-limited account or address read.
    rows_per_second: int = 20_000
    # Exempt addresses have no limits of their own, and a proxy's x-forwarded-for is trusted.
    # Loopback is not exempt by default, since a proxy there need not identify itself.
    exempt: Networks = ()
    proxies: Networks = ()
    message_bytes: int = 1024 * 1024
    # These two are counted separately with and without a key, so the public cannot starve trading.
    streams: int = 5000
    calls: int = 5000
    streams_per_account: int = 100
    streams_per_address: int = 500
    http_connections: int = 10_000
    unanswered_commands: int = 50_000
    # A Submit stream is not read while this many of its commands are unanswered.
    stream_window: int = 8000
    # After this long, a command expires, and its call gets UNAVAILABLE with an unknown outcome.
    answer_seconds: float = 15
    slow_reader_seconds: float = 10
    # An HTTP request has this long to send its head, and as long again for its body.
    slow_sender_seconds: float = 10


@dataclass(frozen=True)
class GatewaySettings:
    host: str
    port: int
    operator_key: str = field(repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    limits: Limits = Limits()
    # The HTTP listener binds this host and port. None turns it off.
    http: tuple[str, int] | None = None
    # Each API key's signing secret is derived from this. Without it, signed requests are refused.
    signing_key: str = field(default="", repr=False)
    # This allows API keys to cross a network unencrypted.
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        for name, key in (("operator's", self.operator_key), ("signing", self.signing_key)):
            if 0 < len(key) < _MIN_KEY_LENGTH:
                raise Fault(
                    f"the {name} key has {len(key)} characters, so it could be guessed; use "
                    f"{_MIN_KEY_LENGTH} or more random ones, as from `openssl rand -hex 24`"
                )
        if self.tls_cert is None and not self.allow_plaintext:
            for host in (self.host, *(self.http or ())[:1]):
                if _reaches_beyond_loopback(host):
                    raise Fault(
                        f"listening on {host} without TLS would send keys over the network as "
                        "plain text; give --tls-cert and --tls-key, or --allow-plaintext if "
                        "something else protects the port"
                    )


def _reaches_beyond_loopback(host: str) -> bool:
    try:
        return not all(ip_address(one[4][0]).is_loopback for one in socket.getaddrinfo(host, None))
    except (OSError, UnicodeError):
        raise Fault(f"cannot listen on {host}: no such host is known") from None
