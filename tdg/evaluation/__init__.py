"""Held-out comparison of methods and baselines."""
