"""Positive semidefinite systems."""
