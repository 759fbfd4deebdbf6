"""The parts of the permutation test of a constant treatment effect."""
