"""Quantile treatment effects by inverse propensity weights."""
