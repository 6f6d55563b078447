"""A sweep's arrays in its store."""
