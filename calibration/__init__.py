"""Fit a model's parameters to targets: the search, its store, and inference at the estimate."""
