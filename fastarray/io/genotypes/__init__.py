"""Markers and relationship matrices, with a file for each format."""
