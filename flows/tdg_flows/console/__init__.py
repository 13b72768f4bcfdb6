"""The process as its user meets it: what the terminal shows, and how signals end it."""
