"""The `droplets` command."""
