"""Response families: their links, variances, deviances and intervals."""
