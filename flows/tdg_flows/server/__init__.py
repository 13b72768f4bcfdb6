"""The Prefect server: choosing one, starting a local one, and guarding it."""
