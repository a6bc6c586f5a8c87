"""What runs inside the interpreter, beside the firmware. It must work on MicroPython."""
