"""Covariance matrices of single axes, each kept in the form that makes it cheap to use."""

from fastarray.factors.base import Factor
from fastarray.factors.dense import DenseFactor
from fastarray.factors.features import FeatureFactor, Features
from fastarray.factors.kronecker import Kronecker, Term, TermGradient
from fastarray.factors.low_rank import LowRankFactor
from fastarray.factors.markov import MarkovFactor
from fastarray.factors.spectral import DiagonalFactor, IdentityFactor, KnownMatrix, RidgeFactor
from fastarray.factors.tangents import Tangents

__all__ = [
    "DenseFactor",
    "DiagonalFactor",
    "Factor",
    "FeatureFactor",
    "Features",
    "IdentityFactor",
    "KnownMatrix",
    "Kronecker",
    "LowRankFactor",
    "MarkovFactor",
    "RidgeFactor",
    "Tangents",
    "Term",
    "TermGradient",
]
