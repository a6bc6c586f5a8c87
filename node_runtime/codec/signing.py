"""Signatures: HMAC-SHA-256 cut to 96 bits, at the end of each message."""

import hashlib

from node_runtime.codec.fields import CodecError

SIGNATURE_BYTES = 12
_BLOCK_BYTES = 64
_INNER_PAD = int.from_bytes(b"\x36" * _BLOCK_BYTES, "little")
_OUTER_PAD = int.from_bytes(b"\x5c" * _BLOCK_BYTES, "little")


def hmac_sha256(key: bytes, message: bytes) -> bytes:
    """HMAC as in RFC 2104. MicroPython's firmware has no `hmac` module."""
    if len(key) > _BLOCK_BYTES:
        key = _sha256(key)
    block = int.from_bytes(key, "little")  # one long XOR is far quicker than 64 short ones
    inner = _sha256((block ^ _INNER_PAD).to_bytes(_BLOCK_BYTES, "little") + message)
    return _sha256((block ^ _OUTER_PAD).to_bytes(_BLOCK_BYTES, "little") + inner)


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
