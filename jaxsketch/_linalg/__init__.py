"""Factorisations, leverage and Lewis weights, products, low rank and traces."""
