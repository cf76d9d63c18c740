"""Estimates with standard errors and intervals, as data frames."""

from fastarray.results.tables.blup import blup_table
from fastarray.results.tables.coefficients import coefficient_table
from fastarray.results.tables.components import component_table
from fastarray.results.tables.covariance import correlation_table, covariance_table
from fastarray.results.tables.heritability import heritability_table

__all__ = [
    "blup_table",
    "coefficient_table",
    "component_table",
    "correlation_table",
    "covariance_table",
    "heritability_table",
]
