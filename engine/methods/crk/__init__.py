"""The cluster-randomised Kolmogorov-Smirnov test."""
