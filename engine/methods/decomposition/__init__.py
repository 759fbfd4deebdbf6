"""Decompositions of the gap between two groups' distributions."""
