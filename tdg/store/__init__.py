"""Local and shared storage: the stage cache and run folders."""
