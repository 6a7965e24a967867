"""Parses the flags whose values are network addresses."""

import re
from ipaddress import ip_network

from crossbook.transport.connection import DEFAULT_ADDRESS
from crossbook_app.cli.flags.options import fail
from crossbook_gateway.settings import Networks


def host_and_port(name: str, text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text)
    if match is None or int(match[3]) > 65535:
        fail(f"--{name} {text!r} is not HOST:PORT, such as {DEFAULT_ADDRESS}", 2)
    return match[1] or match[2], int(match[3])


def parse_networks(name: str, text: str) -> Networks:
    parts = [] if text.strip().lower() == "none" else text.replace(",", " ").split()
    try:
        return tuple(ip_network(part, strict=False) for part in parts)
    except ValueError:
        fail(f"--{name} {text!r} is not a list of addresses or networks, such as 10.0.0.0/8,::1", 2)
