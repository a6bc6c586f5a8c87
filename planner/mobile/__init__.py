"""Droplets: where to insert them, and where their receivers and beacons go."""
