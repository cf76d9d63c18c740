"""Rules that choose a model from the data."""
