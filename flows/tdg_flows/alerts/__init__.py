"""Telling people of a refit that failed, was held or went live with warnings."""
