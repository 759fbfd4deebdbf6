"""Designs that nobody chose: drawn from a seed, or real outcomes with placebo treatments."""
