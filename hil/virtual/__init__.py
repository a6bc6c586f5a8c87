"""The real board modules on real MicroPython, against stand-ins for the hardware."""
