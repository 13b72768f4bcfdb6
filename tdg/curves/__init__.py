"""Learning the features that make a model curved."""
