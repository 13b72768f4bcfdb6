"""Files as people have them, opened as streams of Arrow batches."""
