"""Inference on quantile regression processes with clustered data."""
