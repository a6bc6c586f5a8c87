"""Beacons that cut a zone into short legs."""
