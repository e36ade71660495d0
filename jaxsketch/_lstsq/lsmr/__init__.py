"""Least squares with no factor."""
