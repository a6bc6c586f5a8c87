"""Addresses of this computer, and listening on one."""

import ipaddress
import os
import socket

LOOPBACK = "127.0.0.1"


def listening_socket(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        code = error.errno or 0  # a failed lookup has a negative one
        cause = os.strerror(code) if code > 0 else "there is no such address"
        raise OSError(f"cannot listen on {address_text(host, port)}: {cause}") from None


def address_text(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """Where this computer finds a server of its own that listens there."""
    return {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
