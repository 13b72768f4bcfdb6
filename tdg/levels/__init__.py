"""Levels without rows, as mixtures of the levels that have some."""
