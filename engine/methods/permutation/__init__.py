"""The permutation test of a constant effect."""
