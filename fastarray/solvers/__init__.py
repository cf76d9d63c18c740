"""Conditioning on the observed cells: the likelihood, products with V_OO⁻¹, and gradients."""
