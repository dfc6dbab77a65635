"""Statuses, loops, argument checks, K and ω."""
