"""SciPy's arguments: their checks, and their translation to the solver's.

What SciPy refuses is refused here with the same type of exception.
"""

import reprlib
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from jaxho._arguments.losses import LOSSES, Rho
from jaxho._core.problem import Box

DEFAULT_TOLERANCE = 1e-8
EPS = float(np.finfo(float).eps)
# The default limit on evaluations, for each unknown.
_EVALUATIONS = 1000
# While ρ′ is within this share of ρ′(0), its integral is more accurate than ρ(z) − ρ(0).
_NEARLY_LINEAR = 1e-4
# ρ is taken to be right to this many rounding units.
_ROUNDING = 4


class Request(NamedTuple):
    """The options of `least_squares`, as the caller wrote them."""

    jac: Any = "2-point"
    method: str = "trf"
    ftol: float | None = DEFAULT_TOLERANCE
    xtol: float | None = DEFAULT_TOLERANCE
    gtol: float | None = DEFAULT_TOLERANCE
    x_scale: Any = None
    loss: Any = "linear"
    f_scale: float = 1.0
    diff_step: Any = None
    tr_solver: str | None = None
    tr_options: dict[str, Any] | None = None
    jac_sparsity: Any = None
    max_nfev: Any = None
    verbose: int = 0
    callback: Callable[..., Any] | None = None
    workers: Any = None


def shown(value: Any) -> str:
    """A short form of what the caller passed."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as an array of float64."""
    try:
        if not np.iscomplexobj(value):
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} is {shown(value)}. Pass a number or a regular array of them.") from None
    raise ValueError(
        f"{name} is complex: {shown(value)}. Pass real and imaginary parts as separate entries."
    )


def first_entry(name: str, array: np.ndarray, faulty: np.ndarray) -> str:
    """Such as `sigma[3] is 0.0`, for the first entry that is `faulty`."""
    index = tuple(np.argwhere(faulty)[0].tolist())
    return f"{name}{list(index) if index else ''} is {array[index]}"


def one_of(name: str, value: Any, choices: Collection[Any], or_function: bool = False) -> None:
    if not (or_function and callable(value)) and (np.ndim(value) or value not in tuple(choices)):
        listed = ", ".join(map(repr, choices)) + (", or pass a function" if or_function else "")
        raise ValueError(f"{name}={shown(value)} is not recognised. Choose from {listed}.")


def _for_each(name: str, value: Any, size: int) -> np.ndarray:
    array = numbers(name, value)
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or a list of {size}: "
            "one for each unknown."
        )
    return np.full(size, array)


def bounds(given: Any, size: int) -> Box | None:
    """None if no bound is finite."""
    if isinstance(given, Bounds):
        given = np.squeeze(given.lb), np.squeeze(given.ub)
    if not hasattr(given, "__len__") or len(given) != 2:
        raise (ValueError if hasattr(given, "__len__") else TypeError)(
            f"bounds is {shown(given)}. Pass a pair: (all lower bounds, all upper bounds)."
        )
    lower, upper = given
    lower, upper = (
        _for_each("The lower bound", lower, size),
        _for_each("The upper bound", upper, size),
    )
    if not (lower < upper).all():
        index = np.argmin(lower < upper)
        raise ValueError(
            f"The bounds of unknown {index}, from {lower[index]} to {upper[index]}, leave it no "
            "room. Put the lower one below the upper, or make it a constant of the function."
        )
    return Box(lower, upper) if np.isfinite([lower, upper]).any() else None  # type: ignore[arg-type]


def start(name: str, given: Any) -> np.ndarray:
    x0 = np.array(numbers(name, given), ndmin=1)
    if x0.ndim > 1 or not x0.size:
        raise ValueError(f"{name} has shape {x0.shape}. Pass a flat list of one or more numbers.")
    if not np.isfinite(x0).all():
        raise ValueError(f"{first_entry(name, x0, ~np.isfinite(x0))}. Start from finite numbers.")
    return x0


def check(request: Request, name: str, x0: np.ndarray, box: Box | None) -> None:
    """Check the options that need no translation, and that the start `name` is in the box."""
    one_of("method", request.method, ("trf", "dogbox", "lm"))
    one_of("jac", request.jac, ("2-point", "3-point", "cs"), or_function=True)
    one_of("loss", request.loss, ("linear", *LOSSES), or_function=True)
    one_of("tr_solver", request.tr_solver, (None, "exact", "lsmr"))
    one_of("verbose", request.verbose, (0, 1, 2))
    if request.method == "lm" and (box is not None or request.loss != "linear"):
        given = f"loss={shown(request.loss)}" if box is None else "finite bounds"
        raise ValueError(f"You passed {given} with method='lm', which takes none. Use 'trf'.")
    if box is not None and (outside := (x0 < box.lower) | (x0 > box.upper)).any():
        index = np.argmax(outside)
        raise ValueError(
            f"{first_entry(name, x0, outside)}, but its bounds run from {box.lower[index]} to "
            f"{box.upper[index]}. Start between them, or widen them."
        )


def limit(max_nfev: Any, size: int) -> float:
    if max_nfev is None:
        return _EVALUATIONS * size
    if not numbers("max_nfev", max_nfev) > 0:
        raise ValueError(
            f"The limit on evaluations is {max_nfev}. Allow 1 or more, or leave it out."
        )
    return max(float(max_nfev), 1)


def tolerance(request: Request, is_sparse: bool) -> float:
    """The loosest of the tolerances that the caller set: one left alone never overrides them.

    Sparse steps are costly, so there a loose `ftol` keeps its meaning, a share of the cost.
    """
    given = {"ftol": request.ftol, "xtol": request.xtol, "gtol": request.gtol}
    values = {name: float(numbers(name, v)) for name, v in given.items() if v is not None}
    usable = [value for value in values.values() if value >= EPS]
    if len(usable) < (len(given) if request.method == "lm" else 1):
        listed = ", ".join(f"{name}={value}" for name, value in given.items())
        needed = "all three" if request.method == "lm" else "one of them"
        raise ValueError(
            f"With {listed}, method={request.method!r} cannot tell when to stop. "
            f"Set {needed} to {EPS:.3g} or more."
        )
    for name, value in values.items():
        if not value >= EPS:
            warnings.warn(
                f"{name}={value} is finer than float64 resolves, so it can never be met. "
                f"Set it to {EPS:.3g} or more, or to None to switch it off.",
                stacklevel=4,
            )
    if is_sparse and values.get("ftol", 0) > DEFAULT_TOLERANCE:
        values["ftol"] **= 0.5
    chosen = (value if value > EPS else EPS for value in values.values())
    return max((v for v in chosen if v != DEFAULT_TOLERANCE), default=DEFAULT_TOLERANCE)


def scale(name: str, x_scale: Any, size: int) -> np.ndarray | None:
    if x_scale is None or isinstance(x_scale, str):
        one_of(name, x_scale, (None, "jac"))
        return None
    sizes = _for_each(name, x_scale, size)
    if (faulty := ~(np.isfinite(sizes) & (sizes > 0))).any():
        raise ValueError(f"{first_entry(name, sizes, faulty)}. Give positive, finite numbers.")
    return sizes


def loss_scale(request: Request) -> float:
    if request.loss == "linear":
        return 1.0
    size = abs(float(numbers("f_scale", request.f_scale)))
    if not 0 < size < np.inf:
        raise ValueError(
            f"f_scale is {request.f_scale}. Give the size of residual at which outliers begin."
        )
    return size


def relative_steps(diff_step: Any, size: int) -> tuple[float, ...] | None:
    """A zero stands for the default step."""
    if diff_step is None:
        return None
    given = numbers("diff_step", diff_step)
    steps = abs(_for_each("diff_step", given.item() if given.size == 1 else given, size))
    if not np.isfinite(steps).all():
        raise ValueError(
            f"{first_entry('diff_step', steps, ~np.isfinite(steps))}. "
            "Give a finite share of the unknown, or 0 for the default."
        )
    return tuple(steps.tolist())


def read_loss(loss: str | Callable[[Any], Any], rows: int) -> tuple[Rho | None, float]:
    """A loss given by name or as a function, less its value at zero; and the sum of that."""
    if not callable(loss):
        return None if loss == "linear" else LOSSES[loss], 0.0

    def table(z: Any) -> np.ndarray:
        found = numbers("The result of loss", loss(z.copy()))
        if found.shape != (3, rows):
            raise ValueError(
                f"loss returned shape {found.shape}. Make it {(3, rows)}: rho(z) and its first "
                "two derivatives, as rows."
            )
        return found

    with np.errstate(all="ignore"):
        offset, first_slope, first_bend = table(np.zeros(rows)).copy()
    if not np.isfinite(offset).all():
        raise ValueError(
            f"At z = 0, {first_entry('loss(z)[0]', offset, ~np.isfinite(offset))}. "
            "Use a loss that is finite for a residual of zero."
        )
    # A row that is exactly zero adds nothing to the gradient, so any weight serves for it.
    at_zero = np.where((first_slope > 0) & (first_slope < np.inf), first_slope, 1)

    def ratio(z: Any) -> Any:
        value, slope, bend = table(z)
        quotient = (value - offset) / z
        mean_slope = (first_slope + slope) / 2 + z * (first_bend - bend) / 12  # Hermite's rule
        curved = np.maximum(abs(slope - first_slope), abs(bend * z))
        cancels = abs(quotient - mean_slope) * z <= _ROUNDING * EPS * abs(offset)
        linear = (curved <= _NEARLY_LINEAR * first_slope) & np.isfinite(mean_slope)
        return np.where(z == 0, at_zero, np.where(linear | cancels, mean_slope, quotient))

    def slope(z: Any) -> Any:
        return np.where(z == 0, at_zero, table(z)[1])

    def bend(z: Any) -> Any:
        return np.where(z == 0, 0, table(z)[2])

    return Rho(ratio, slope, bend), float(offset.sum())
