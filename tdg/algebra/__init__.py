"""Linear algebra, tensors and patterns of cells, with no knowledge of tables or models."""
