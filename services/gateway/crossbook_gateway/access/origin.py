"""Where a request came from, and which address its limits are counted under."""

from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from crossbook_gateway.settings import Networks

# Proxies append to X-Forwarded-For, so only its end can be trusted.
_FORWARDED_CHARACTERS = 1000


class RequestSignature(NamedTuple):
    """A signed request proves its key with `digest`, which is the hex HMAC of one of `payloads`
    under the key's signing secret."""

    key_id: str
    payloads: tuple[bytes, ...]
    digest: str


class Origin(NamedTuple):
    """What the transport knows of a request besides its content."""

    authorization: str
    # The peer's address may include a port.
    peer: str
    forwarded_for: str = ""
    # This is the time until the client's deadline, if it set one.
    seconds_left: float | None = None
    signature: RequestSignature | None = None


def address_of(origin: Origin, exempt: Networks, proxies: Networks) -> tuple[str, bool]:
    """Return the caller's address, and whether it is exempt from limits. X-Forwarded-For is
    followed back for as long as each hop is a trusted proxy."""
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
    # An IPv6 customer is given a whole /64, so that counts as one address.
    name = address if address.version == 4 else IPv6Network((int(address), 64), strict=False)
    # If hops remain, the address is forwarding for others, who do not share its exemption.
    return str(name), not hops and any(address in network for network in exempt)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    for host in (text, text.rpartition(":")[0]):
        with suppress(ValueError):
            address = ip_address(host.strip("[]"))
            return getattr(address, "ipv4_mapped", None) or address
    return None
