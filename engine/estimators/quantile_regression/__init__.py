"""Ordinary quantile regression, with its covariances, rank intervals and gradients."""
