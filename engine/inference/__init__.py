"""What methods share: bands, process tests, p-values, multipliers and random streams."""
