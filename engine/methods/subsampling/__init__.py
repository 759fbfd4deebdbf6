"""Subsampling and the ordinary bootstraps."""
