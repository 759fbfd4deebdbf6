"""Instrumental-variable quantile regression."""
