"""Fits to each cluster, or pair of clusters, alone, and the estimators that make only those."""
