"""Choosing the features that get a slope of their own in every cell."""
