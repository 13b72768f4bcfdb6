"""Warnings about a table's values: codes, wild values, leaks and useless features."""
