"""Solvers that factorise, and so know the likelihood to rounding."""
