"""Boards under test: virtual ones on a host interpreter, and the water around them."""
