"""What people read: the HTML report, its figures, and the preview of a table."""
