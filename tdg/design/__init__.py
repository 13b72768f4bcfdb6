"""Encoded rows grouped by cell: their moments, and passes over them."""
