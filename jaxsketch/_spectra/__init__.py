"""Low-rank approximations and traces."""
