"""The fitted distribution and the plain functions."""
