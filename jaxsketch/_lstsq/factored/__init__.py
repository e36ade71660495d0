"""Least squares with a factor of A or of its sketch."""
