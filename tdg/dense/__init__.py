"""The mixed model in which every feature has a small slope in every cell."""
