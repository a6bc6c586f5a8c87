"""Stand-ins for a port's own modules, so that the real board modules run on the Unix port.

They enforce the limits that MicroPython documents, and they run on simulated time.
"""
