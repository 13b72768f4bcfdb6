"""TensorTL: adapting a fitted model to a few rows of target cells, without the source data."""
