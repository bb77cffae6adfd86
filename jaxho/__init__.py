"""Nonlinear least squares for JAX, with steps that bend to follow narrow valleys."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxho import models
from jaxho._arguments.blackbox import BlackBox
from jaxho._compare import Comparison, compare
from jaxho._constraints.constraint import Constraint
from jaxho._core.corrections import Autodiff, Chord, Stencil
from jaxho._core.dampings import Adaptive, Sweep, Undamped
from jaxho._core.status import Status
from jaxho._fit.fit import fit
from jaxho._fit.fit_many.front import fit_many
from jaxho._fit.result import Fit
from jaxho._fit.single.faults import PrecisionWarning
from jaxho._linear.broyden import Broyden
from jaxho._linear.sparse import Sparse
from jaxho._pathway import pathway_terms
from jaxho._run.solution import Solution
from jaxho._solve import solve
from jaxho._stored.files import load

if _TYPE_CHECKING:
    from jaxho import optax as optax
    from jaxho import optimistix as optimistix
    from jaxho import scipy as scipy

__version__ = "0.1.0"
__all__ = [
    "Adaptive",
    "Autodiff",
    "BlackBox",
    "Broyden",
    "Chord",
    "Comparison",
    "Constraint",
    "Fit",
    "PrecisionWarning",
    "Solution",
    "Sparse",
    "Status",
    "Stencil",
    "Sweep",
    "Undamped",
    "compare",
    "fit",
    "fit_many",
    "load",
    "models",
    "pathway_terms",
    "solve",
]


def __getattr__(name: str) -> object:
    """Load the front ends for other libraries on first use, since their imports are slow."""
    if name in ("optax", "optimistix", "scipy"):
        return _importlib.import_module(f"jaxho.{name}")
    raise AttributeError(f"module 'jaxho' has no attribute {name!r}")
