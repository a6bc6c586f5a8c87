"""The `beacons` command."""
