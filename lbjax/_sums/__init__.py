"""Binning, transforms and sums over pairs."""
