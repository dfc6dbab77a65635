"""Bandwidths by name."""
