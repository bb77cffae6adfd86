"""Curves with named parameters, which guess their own start. Combine them with `+` and `*`.

Example:
    >>> import numpy as np
    >>> import jaxho
    >>> x = np.linspace(0, 10, 50)
    >>> y = 1 + 3 * np.exp(-0.5 * ((x - 6) / 0.8) ** 2)
    >>> fit = jaxho.fit(Gaussian() + Polynomial(0), x, y)
    >>> print(f"{fit.params['centre']:.3f}, {fit.params['width']:.3f}")
    6.000, 0.800
"""

from jaxho.models._damped_sine import DampedSine
from jaxho.models._exponential import Exponential
from jaxho.models._gaussian import Gaussian
from jaxho.models._gaussian2d import Gaussian2D
from jaxho.models._logistic import Logistic
from jaxho.models._lorentzian import Lorentzian
from jaxho.models._model import Component, Model
from jaxho.models._peak import Peak
from jaxho.models._polynomial import Polynomial
from jaxho.models._power_law import PowerLaw
from jaxho.models._voigt import Voigt

__all__ = [
    "Component",
    "DampedSine",
    "Exponential",
    "Gaussian",
    "Gaussian2D",
    "Logistic",
    "Lorentzian",
    "Model",
    "Peak",
    "Polynomial",
    "PowerLaw",
    "Voigt",
]
