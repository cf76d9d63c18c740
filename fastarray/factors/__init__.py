"""Covariance matrices of single axes, each kept in the form that makes it cheap to use."""

from fastarray.factors.base import Factor
from fastarray.factors.dense import DenseFactor
from fastarray.factors.kronecker import Kronecker, Term
from fastarray.factors.markov import MarkovFactor
from fastarray.factors.spectral import DiagonalFactor, IdentityFactor, KnownMatrix, RidgeFactor

__all__ = [
    "DenseFactor",
    "DiagonalFactor",
    "Factor",
    "IdentityFactor",
    "KnownMatrix",
    "Kronecker",
    "MarkovFactor",
    "RidgeFactor",
    "Term",
]
