"""ℓ1 embeddings and quantile regression."""
