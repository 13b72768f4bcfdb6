"""What each fit may see: the folds, their views of the rows, and the statistics of those."""
