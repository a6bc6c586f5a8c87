"""The `gateway` command, and what an operator does beside it."""
