"""The network: reading it, and the flows through it."""
