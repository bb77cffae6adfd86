"""Curves with named parameters, which guess their start and combine by `+`, `-` and `*`.

Example:
    >>> import numpy as np
    >>> import jaxho
    >>> x = np.linspace(0, 10, 50)
    >>> y = 1 + 3 * np.exp(-0.5 * ((x - 6) / 0.8) ** 2)
    >>> fit = jaxho.fit(Gaussian() + Polynomial(0), x, y)
    >>> print(f"{fit.params['centre']:.3f}, {fit.params['width']:.3f}")
    6.000, 0.800
"""

from jaxho.models._curves import DampedSine, Exponential, Function, Logistic, Polynomial, PowerLaw
from jaxho.models._model import Component, Model
from jaxho.models._peaks import Gaussian, Gaussian2D, Lorentzian, Peak
from jaxho.models._profiles import ExGaussian, SkewGaussian, Voigt

__all__ = [
    "Component",
    "DampedSine",
    "ExGaussian",
    "Exponential",
    "Function",
    "Gaussian",
    "Gaussian2D",
    "Logistic",
    "Lorentzian",
    "Model",
    "Peak",
    "Polynomial",
    "PowerLaw",
    "SkewGaussian",
    "Voigt",
]
