"""How any step is run: through the cache, with retries and progress, and as a Prefect task."""
