"""The placebo test."""
