"""A table's columns as Arrow holds them: names, labels, numbers, dates and missing values."""
