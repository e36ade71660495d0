"""Least squares with `rcond`: only the large singular values count."""
