"""Machinery that knows nothing of statistics."""
