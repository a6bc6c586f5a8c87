"""Offline planning: from a model of the network to a plan folder and slot tables."""
