"""What people fit a model for: cells' means, their differences, and where to sample next."""
