"""Benchmarks: the asv suite, and the table of speed targets."""
