"""Parquet files and folders, which the other formats are converted to."""
