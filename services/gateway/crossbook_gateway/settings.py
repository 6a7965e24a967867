"""A gateway's settings. Every limit is per gateway."""

import socket
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_address
from pathlib import Path

from crossbook_bus.errors import Fault

Networks = tuple[IPv4Network | IPv6Network, ...]
# This many hex digits, drawn at random, hold 128 bits.
_SHORTEST_KEY = 32


@dataclass(frozen=True)
class Limits:
    # For an account's keys together. A call costs one, and so does each command of a batch.
    # The bucket holds two seconds' worth. 0 turns the limit off; the operator has none.
    commands_per_second: int = 5000
    # For one address, of the calls that need no key.
    keyless_calls_per_second: int = 500
    # Read by the queries of one account or address, if it has a rate limit at all.
    rows_per_second: int = 20_000
    # Addresses with no limits of their own, and those whose x-forwarded-for is believed. Loopback
    # is not exempt, since a proxy there need not show that it is one.
    exempt: Networks = ()
    proxies: Networks = ()
    message_bytes: int = 1024 * 1024
    # Counted apart for callers with a key and without, so the public cannot crowd out trading.
    streams: int = 5000
    calls: int = 5000
    streams_per_account: int = 100
    streams_per_address: int = 500
    http_connections: int = 10_000
    unanswered_commands: int = 50_000
    # A Submit stream is not read while this many of its commands are unanswered.
    stream_window: int = 8000
    # Then a call gets UNAVAILABLE, and its outcome is unknown. Its command is void from then on.
    answer_seconds: float = 15
    slow_reader_seconds: float = 10
    # For an HTTP request's head to arrive, and as long again for its body.
    slow_sender_seconds: float = 10


@dataclass(frozen=True)
class GatewaySettings:
    host: str
    port: int
    operator_key: str = field(repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    limits: Limits = Limits()
    # The HTTP door's host and port, if it is open.
    http: tuple[str, int] | None = None
    # Each key's signing secret is derived from it. With none, no request can be signed.
    signing_key: str = field(default="", repr=False)
    # Whether keys may cross a network unencrypted.
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        for name, key in (("operator's", self.operator_key), ("signing", self.signing_key)):
            if 0 < len(key) < _SHORTEST_KEY:
                raise Fault(
                    f"the {name} key has {len(key)} characters, so it could be guessed; use "
                    f"{_SHORTEST_KEY} or more random ones, as from `openssl rand -hex 24`"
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
