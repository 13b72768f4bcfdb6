"""From the fitted candidates to one model: weights, uncertainty, status and diagnostics."""
