"""From tables to encoded rows grouped by cell."""
