"""Gaussian mixed models of the cells' coefficients."""
