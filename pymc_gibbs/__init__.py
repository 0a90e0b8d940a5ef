"""Exact Gibbs step methods for PyMC, read from the model's graph."""

from pymc_gibbs.drivers.gibbs import Gibbs
from pymc_gibbs.drivers.sampling import sample
from pymc_gibbs.drivers.steps import (
    AlbertChibProbit,
    BetaGibbs,
    CategoricalGibbs,
    DirichletGibbs,
    GammaGibbs,
    NormalGibbs,
    PolyaGammaLogit,
    TruncatedNormalGibbs,
)
from pymc_gibbs.errors import NotConjugateError, SamplingError
from pymc_gibbs.explanation import Plan, explain

__version__ = "0.1.0"

__all__ = [
    "AlbertChibProbit",
    "BetaGibbs",
    "CategoricalGibbs",
    "DirichletGibbs",
    "GammaGibbs",
    "Gibbs",
    "NormalGibbs",
    "NotConjugateError",
    "Plan",
    "PolyaGammaLogit",
    "SamplingError",
    "TruncatedNormalGibbs",
    "explain",
    "sample",
]
