"""The other names that a device can go by, so that two configs for it share one lock."""

import asyncio
import ipaddress
import os
import socket
from contextlib import suppress


async def addresses(host: str) -> list[str]:
    """Return every address of a host, each in a canonical spelling."""
    found = set()
    with suppress(OSError, UnicodeError):
        loop = asyncio.get_running_loop()
        for *_, where in await loop.getaddrinfo(host, None, type=socket.SOCK_STREAM):
            address = ipaddress.ip_address(where[0])
            address = getattr(address, "ipv4_mapped", None) or address
            # These two reach this computer's own IPv4 server, or stand beside it for "localhost".
            local = address.is_unspecified or (address.version == 6 and address.is_loopback)
            found.add("127.0.0.1" if local else str(address))
    return sorted(found)


def real_port(port: str) -> str:
    """Resolve a serial port's symbolic links or, on Windows, its letter case."""
    if os.name == "nt":
        return port.removeprefix("\\\\.\\").upper()
    return os.path.realpath(port) if port.startswith(("/", ".")) else port
