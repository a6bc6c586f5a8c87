"""What a board behind a port says of its state. The host takes them out of the serial output."""

RUNNING, PROMPT, RESET = "\x1eR", "\x1eP", "\x1eX"
