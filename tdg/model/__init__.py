"""The fitted model: its coefficients, uncertainty, predictions and files."""
