"""Probes. Every module has one function, `read(board, settings)`. See docs/firmware.md."""
