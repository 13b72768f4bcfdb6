"""Weighing and calibrating the candidates by their errors on held-out cells."""
