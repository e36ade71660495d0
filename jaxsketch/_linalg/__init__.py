"""Factors, bases, leverage and products."""
