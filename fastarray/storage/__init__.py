"""Saved fits: the archive, what it holds in each format, and the way from older ones."""
