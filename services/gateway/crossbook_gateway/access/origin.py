"""What a door knows of a request besides its content, and the address that it counts against."""

from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from crossbook_gateway.settings import Networks

# Proxies add to the end, so the rest is only what the caller claims.
_FORWARDED_CHARACTERS = 1000


class Signature(NamedTuple):
    """Stands in for a key: an HMAC of one of `payloads` under the key's signing secret, in hex."""

    key_id: str
    payloads: tuple[bytes, ...]
    digest: str


class Origin(NamedTuple):
    authorization: str
    # The connection's other end, with or without a port.
    peer: str
    forwarded_for: str = ""
    # How long the caller will wait, if it has said.
    seconds_left: float | None = None
    signature: Signature | None = None


def address_of(origin: Origin, exempt: Networks, proxies: Networks) -> tuple[str, bool]:
    """Return the caller's address, and whether it is exempt."""
    return _address_of(origin.peer, origin.forwarded_for[-_FORWARDED_CHARACTERS:], exempt, proxies)


@lru_cache(maxsize=4096)
def _address_of(peer: str, forwarded: str, exempt: Networks, proxies: Networks) -> tuple[str, bool]:
    address = _parse(peer)
    if address is None:
        return "unknown", False
    hops = forwarded.split(",") if forwarded else []
    while hops and any(address in network for network in proxies) and (hop := _parse(hops[-1])):
        address = hop
        hops.pop()
    # One subscriber is given a whole /64.
    name = address if address.version == 4 else IPv6Network((int(address), 64), strict=False)
    # With hops left, the address forwards for others, and its exemption is not theirs.
    return str(name), not hops and any(address in network for network in exempt)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    for host in (text, text.rpartition(":")[0]):
        with suppress(ValueError):
            address = ip_address(host.strip("[]"))
            return getattr(address, "ipv4_mapped", None) or address
    return None
