"""Holding data out, and weighing and calibrating the candidates by their errors on it."""
