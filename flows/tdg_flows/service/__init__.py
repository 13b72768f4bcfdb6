"""`tdg serve`: the deployments that it registers, and its watch over their runs."""
