"""Hand points to the cluster, and results to the writer."""
