"""Signatures: HMAC-SHA-256 cut to 96 bits, at the end of each message."""

import hashlib

from node_runtime.codec.fields import CodecError

SIGNATURE_BYTES = 12
_BLOCK_BYTES = 64


def hmac_sha256(key: bytes, message: bytes) -> bytes:
    """HMAC as in RFC 2104. MicroPython's firmware has no `hmac` module."""
    if len(key) > _BLOCK_BYTES:
        key = _sha256(key)
    block = key + bytes(_BLOCK_BYTES - len(key))
    inner = _sha256(bytes(byte ^ 0x36 for byte in block) + message)
    return _sha256(bytes(byte ^ 0x5C for byte in block) + inner)


def sign(key: bytes, message: bytes) -> bytes:
    """Return the message followed by its signature."""
    return message + hmac_sha256(key, message)[:SIGNATURE_BYTES]


def verify(key: bytes, signed: bytes) -> None:
    """Raise unless the message was signed with this key."""
    if len(signed) <= SIGNATURE_BYTES:
        raise CodecError("truncated", "too short to hold a signature")
    expected = hmac_sha256(key, signed[:-SIGNATURE_BYTES])
    # No early exit, so that the time taken says nothing of where a guess went wrong.
    difference = 0
    for ours, theirs in zip(expected, signed[-SIGNATURE_BYTES:]):
        difference |= ours ^ theirs
    if difference:
        raise CodecError("forged", "the signature does not match this device's key")


def _sha256(data: bytes) -> bytes:
    digest: bytes = hashlib.sha256(data).digest()
    return digest
