"""Fits with no start, by `jaxho.models`."""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import lmfit.models
import numpy as np

import jaxho
from benchmarks import tools
from benchmarks.problems import batches, beamline, curves
from jaxho import models

CURVES = int(os.environ.get("CURVES", "60"))  # in each family
SPOTS = 200_000
# lmfit's own limit lets a hopeless fit run for seconds. Those that succeed need far fewer.
LMFIT_EVALUATIONS = 1500


def _peak(prefix: str = "a_") -> Any:
    return lmfit.models.GaussianModel(prefix=prefix)


def _decay(prefix: str = "a_") -> Any:
    return lmfit.models.ExponentialModel(prefix=prefix)


# For each family, lmfit's background, and the terms that stand on it as lists of factors.
_LMFIT: dict[str, Callable[[], tuple[Any, list[list[Any]]]]] = {
    "peak or dip on a slope": lambda: (lmfit.models.LinearModel(), [[_peak()]]),
    "two peaks": lambda: (lmfit.models.ConstantModel(), [[_peak()], [_peak("b_")]]),
    "two decays": lambda: (lmfit.models.ConstantModel(), [[_decay()], [_decay("b_")]]),
    "sigmoid": lambda: (lmfit.models.ConstantModel(), [[lmfit.models.StepModel(form="logistic")]]),
    "ringing": lambda: (lmfit.models.ConstantModel(), [[lmfit.models.SineModel(), _decay()]]),
}


def _lmfit_chi2(family: str, x: np.ndarray, y: np.ndarray, sign: int) -> float:
    """lmfit cannot guess a sum, so each term guesses from what the earlier ones leave."""
    model, terms = _LMFIT[family]()
    params = model.guess(y, x=x)
    if family == "two decays":
        params["c"].value = y[-len(y) // 10 :].mean()
    for term, *envelopes in terms:
        left = y - model.eval(params, x=x)
        options = {"negative": sign < 0} if isinstance(term, lmfit.models.GaussianModel) else {}
        params.update(term.guess(left, x=x, **options))
        if isinstance(term, lmfit.models.ExponentialModel | lmfit.models.StepModel):
            params[f"{term.prefix}amplitude"].value *= sign
        for envelope in envelopes:
            params.update(envelope.guess(left, x=x))
            params[f"{envelope.prefix}amplitude"].set(1, vary=False)
            term *= envelope
        model += term
    return model.fit(y, params, x=x, max_nfev=LMFIT_EVALUATIONS).chisqr


def _lmfit_reaches(family: str, curve: curves.Curve) -> bool:
    """It gets sorted data, and a try with each sign, since its guesses need to be told."""
    order = np.argsort(curve.x)
    for sign in (1,) if family == "ringing" else (1, -1):
        try:
            with warnings.catch_warnings(action="ignore"):
                if curve.is_reached(_lmfit_chi2(family, curve.x[order], curve.y[order], sign)):
                    return True
        except ValueError as error:
            if "NaN" not in str(error):
                raise
    return False


def random_curves() -> None:
    """Curves that reach the χ² that SciPy reaches from the truth."""
    rows: list[list[Any]] = []
    for family in curves.FAMILIES:
        drawn = [curves.draw(family, seed) for seed in range(CURVES)]
        theirs = sum(_lmfit_reaches(family, c) for c in drawn) if family in _LMFIT else ""
        rows.append([family, CURVES, sum(curve.is_fitted() for curve in drawn), theirs])
    total, count = np.sum([row[1:3] for row in rows], axis=0)
    rows.append(["all", total, f"{count / total:.1%}", ""])
    tools.print_table(["Family", "Curves", "jaxho", "lmfit"], rows)


def spectra() -> None:
    """Neutron and muon data, against the lowest χ² known from their published starts."""
    rows = []
    for name, model in beamline.GUESSED:
        data, began = beamline.load(name), time.perf_counter()
        chi2 = float(jaxho.fit(model, data.x, data.y, sigma=data.sigma).chi2)
        reached, seconds = "yes" if data.is_reached(chi2) else "no", time.perf_counter() - began
        rows.append([name, f"{chi2:.7g}", f"{data.chi2:.7g}", reached, seconds])
    tools.print_table(["Data", "χ²", "Lowest known", "Reached", "Seconds, compiling too"], rows)


def spots() -> None:
    """5 × 5 spots with no start, against starts within 20% of the truth."""
    family, model = batches.spots(SPOTS), models.Gaussian2D(circular=True) + models.Polynomial(0)
    starts = dict(zip(model.parameters, family.starts.T, strict=True))

    def run(model: Any, p0s: Any) -> Callable[[], Any]:
        return lambda: jaxho.fit_many(model, family.x, family.ys, p0s, progress=False, jit=True)

    runs = {
        "none": run(model, None),
        "given": run(model, starts),
        "given, to a plain function": run(family.model, family.starts),
    }
    fits = {name: one() for name, one in runs.items()}
    lowest, seconds = np.fmin.reduce([fit.chi2 for fit in fits.values()]), tools.race(runs, 5)
    rows = []
    for name, fit in fits.items():
        reached = np.mean(fit.success & (fit.chi2 <= lowest * (1 + curves.TOLERANCE)))
        ratio = seconds["none"] / seconds[name]
        rows.append([name, f"{reached:.3%}", seconds[name], f"{ratio:.2f}×"])
    tools.print_table(["Start", "At the minimum", "Seconds", "None takes"], rows)


if __name__ == "__main__":
    tools.main(__doc__, {"curves": random_curves, "spectra": spectra, "spots": spots})
