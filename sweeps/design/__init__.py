"""Which points a sweep solves, and in what order."""
