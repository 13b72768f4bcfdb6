"""Reweighted least squares, which turns any Gaussian fit into one for a family."""
