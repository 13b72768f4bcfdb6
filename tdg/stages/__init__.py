"""The stages of a fit: pure functions from frozen values to a frozen value."""
