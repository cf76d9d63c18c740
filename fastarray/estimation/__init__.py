"""Maximising the likelihood of the observed cells."""
