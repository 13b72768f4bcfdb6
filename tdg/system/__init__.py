"""The machine: threads, file systems, and values stored by their content."""
