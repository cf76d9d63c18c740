"""Observations and covariates, from long and wide tables."""
