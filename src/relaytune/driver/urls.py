"""Parses URLs. A URL may hold a password by mistake, so no message repeats any of it."""

from urllib.parse import SplitResult, urlsplit


def split_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url.strip())
        if parts.scheme not in ("rtu", "ascii"):  # these name a serial port
            _ = parts.port
    except ValueError:
        raise ValueError(
            "its host or port cannot be read. The port is a number up to 65535"
        ) from None
    return parts


def host_and_port(url: str, scheme: str, usual_port: int) -> tuple[str, int]:
    """Return the host and port. Raises ValueError if the URL holds anything else."""
    parts = split_url(url)
    extra = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if parts.scheme != scheme or not parts.hostname or extra or parts.port == 0:
        raise ValueError(f'write it as "{scheme}://HOST" or "{scheme}://HOST:{usual_port}"')
    host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname
    return host, parts.port or usual_port
