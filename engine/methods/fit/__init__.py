"""Estimates with analytic standard errors."""
