"""The `place` command."""
