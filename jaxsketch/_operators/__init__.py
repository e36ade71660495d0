"""Matrices that are functions between pytrees."""
