"""The method that the options select."""

import dataclasses

from jaxho._arguments.options import Choices
from jaxho._core.corrections import Autodiff, Chord
from jaxho._core.dampings import Adaptive, LineSearch, Sweep, TrustRegion
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Traits
from jaxho._core.state import Fallback, Method
from jaxho._jax.jacobians import prefers_forward
from jaxho._linear.broyden import Updated
from jaxho._linear.checked import CheckedDifferences
from jaxho._linear.dense import Dense
from jaxho._linear.krylov import MatrixFree
from jaxho._linear.normal import NormalEquations
from jaxho._linear.provisional import ProvisionalColoured, ProvisionalDense
from jaxho._linear.sources import Automatic, Differences, Source, Supplied
from jaxho._linear.sparse import Coloured, Sparse
from jaxho._linear.sparse_model import FEW_UNKNOWNS

LEAN_CORRECTION = Chord(8)
# By default, `solve` hands a step to `Autodiff(4)` and the sweep after this many lone trials.
_FAILURES_BEFORE_SWEEP = 3
# Past this many unknowns, one problem keeps a device busy, and lanes gain nothing.
_MAX_LOCKSTEP_UNKNOWNS = 48

_MAX_DENSE_ENTRIES = 2**28
_MAX_DENSE_RANK = 8192
# From this size of J on, and this many unknowns, its structure saves more than it costs.
_SEPARABLE_ENTRIES, _SEPARABLE_UNKNOWNS = 2000, 9
_MAX_HISTORY_ENTRIES = 2**28


def choose_method(choices: Choices, known: Traits, shape: tuple[int, int], lean: bool) -> Method:
    """The method for a Jacobian of `shape`. `lean` defaults spend the fewest evaluations."""
    if (choices.watch.history_length or 0) * shape[1] > _MAX_HISTORY_ENTRIES:
        raise ValueError(
            f"A history of {choices.watch.history_length} points of {shape[1]} unknowns is past "
            f"the limit of {_MAX_HISTORY_ENTRIES} entries. Lower max_steps, or use progress=True."
        )
    lean = lean or choices.source == "matrix-free" or isinstance(choices.source, Sparse)
    correction = choices.correction
    if correction is None:
        correction = LEAN_CORRECTION if lean else Autodiff(4) if known.forward else Chord(4)
    if isinstance(correction, Autodiff) and correction.order > 1 and not known.forward:
        raise TypeError(
            "Autodiff corrections need forward-mode derivatives, which this model lacks. "
            f"Use Chord({correction.order}) or Stencil({correction.order}), or leave the default."
        )
    damping = choices.damping or (Adaptive() if lean else Sweep())
    if isinstance(choices.source, Sparse) and shape[1] > FEW_UNKNOWNS:
        damping = choices.damping or LineSearch()
    lineariser, fallback = _lineariser(choices, known, shape), None
    if not (lean or known.opaque or choices.correction or choices.damping or choices.broyden):
        fallback = Fallback(correction, Sweep(), _FAILURES_BEFORE_SWEEP)
        correction, damping = LEAN_CORRECTION, Adaptive()
    elif isinstance(damping, Sweep):
        fallback, correction = Fallback(correction, damping, None), LEAN_CORRECTION
    secants = isinstance(damping, Adaptive) and not choices.broyden
    # A radius is a share of the sizes of the unknowns. A caller's scale gives only their ratios.
    if damping == Adaptive() and isinstance(lineariser, Dense) and not choices.own_scale:
        damping = TrustRegion()
    method = Method(lineariser, correction, damping, fallback, secants)
    chosen = choices.correction or choices.damping or choices.broyden or known.opaque
    return method if chosen else method._replace(quick=lockstep(method, shape[1]))


def lockstep(method: Method, unknowns: int) -> Method | None:
    """Plain steps on the normal equations, for lanes that run side by side; if they suit."""
    if not isinstance(method.lineariser, Dense) or unknowns > _MAX_LOCKSTEP_UNKNOWNS:
        return None
    source = method.lineariser.source
    if isinstance(source, Automatic):
        source = dataclasses.replace(source, repair=False)
    return Method(NormalEquations(source), Chord(1), TrustRegion(), probes=False)


def _lineariser(choices: Choices, known: Traits, shape: tuple[int, int]) -> Lineariser:
    if isinstance(choices.source, Sparse):
        choices.source.check_shape(shape)
        source = _source(choices.source.source, known, shape)
        if isinstance(source, CheckedDifferences):
            return ProvisionalColoured(choices.source.pattern, source)
        return Coloured(choices.source.pattern, source if isinstance(source, Differences) else None)
    if (choices.source in ("forward", "matrix-free") and not known.forward) or (
        choices.source == "reverse" and known.opaque
    ):
        raise TypeError(
            f"jacobian={choices.source!r} needs derivatives that this model lacks. "
            "Leave jacobian='auto'."
        )
    if choices.source == "matrix-free":
        return MatrixFree()
    rows, columns = shape
    if rows * columns > _MAX_DENSE_ENTRIES or min(shape) > _MAX_DENSE_RANK:
        raise ValueError(
            f"A dense {rows} × {columns} Jacobian is past the limit of {_MAX_DENSE_ENTRIES} "
            f"entries and {_MAX_DENSE_RANK} on its shorter side. For many unknowns use "
            "jacobian=Sparse(pattern) or 'matrix-free', or fit(..., pointwise=True) for many rows."
        )
    source = _source(choices.source, known, shape)
    if choices.broyden:
        return Updated(source, refresh=choices.broyden.refresh)
    return ProvisionalDense(source) if isinstance(source, CheckedDifferences) else Dense(source)


def _source(name: str | Differences, known: Traits, shape: tuple[int, int]) -> Source:
    if isinstance(name, Differences):
        return name
    if name == "supplied":
        return Supplied()
    if name in ("2-point", "3-point") or known.opaque:
        return CheckedDifferences(central=name == "3-point")
    forward = known.forward and prefers_forward(*shape) if name == "auto" else name == "forward"
    wide = shape[0] * shape[1] >= _SEPARABLE_ENTRIES and shape[1] >= _SEPARABLE_UNKNOWNS
    return Automatic(forward, separable=wide)
