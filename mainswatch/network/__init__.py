"""The `network` command."""
