"""`Fit.save` and `jaxho.load`. Importing this also sets up pickling, old and new."""

import contextlib
import copyreg
import json
import os
import secrets
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.result import Fit
from jaxho._jax.context import is_traced
from jaxho._run.solution import Solution
from jaxho._stored import pickles, unversioned
from jaxho._stored.document import VERSION, check_version
from jaxho._stored.reader import Reader
from jaxho._stored.writer import Writer

_FORMAT = "jaxho fit"
# What a damaged archive, or a tree that describes no fit, raises on its way through the readers.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    RuntimeError,
)


def save(fit: Fit, path: Any) -> None:
    """Write beside `path` and then rename, so that the old file stays until the new is whole."""
    if is_traced(fit):
        raise TypeError("A fit cannot be saved inside jit, vmap or grad. Return it first.")
    writer = Writer(keeps_objects=False)
    tree = json.dumps(writer.result(fit)).encode()
    entries = {"format": _FORMAT, "version": VERSION, "tree": tree} | writer.arrays
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".jaxho-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **entries)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except FileNotFoundError as error:
        raise FileNotFoundError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def load(path: Any, model: Callable[[Any, Any], Any] | None = None) -> Fit:
    """Read a fit, or a batch of them, that `Fit.save` wrote. No code in the file is run.

    Args:
        path: the file.
        model: the function that was fitted, unless it was built from `jaxho.models` alone.
            Without it the numbers and tables work, and `predict`, `plot` and refits raise.

    Returns:
        A `Fit` of NumPy arrays, with every digit that was saved even if x64 is off.

    Raises:
        ValueError: if the file is damaged, holds no fit, or was written by a newer jaxho.
    """
    if isinstance(path, dict):  # as pickle calls it
        return pickles.restore(path)
    fit = _read(os.fspath(path))
    if model is None:
        return fit
    if not callable(model):
        raise TypeError(f"model must be the function that was fitted, not {model!r}.")
    keys = set(fit.params) if isinstance(fit.params, dict) else None
    if isinstance(model, NamedModel) and set(model.parameters) != keys:
        raise ValueError(
            f"The model has the parameters {list(model.parameters)}, but the fit has {fit.names}."
        )
    if isinstance(fit._request.model, BlackBox) and not isinstance(model, BlackBox):
        model = BlackBox(model)
    return fit._with_request(model=model)


def _read(path: Any) -> Fit:
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path!r} is truncated, or is no .npz file that Fit.save wrote.")
        file.seek(0)
        with _refusing_damage(path):
            archive = np.load(file, allow_pickle=False)
            is_ours = "format" in archive and str(archive["format"]) == _FORMAT
            version = int(archive["version"]) if is_ours else 0
        if not is_ours:
            raise ValueError(f"{path!r} is an archive that holds no fit saved by jaxho.")
        check_version(version, repr(path))
        with _refusing_damage(path):
            fit = Reader(archive.__getitem__, [], []).result(json.loads(archive["tree"].item()))
            batch = fit._batch_shape
            if any(leaf.shape[: len(batch)] != batch for leaf in jax.tree.leaves(fit)):
                raise ValueError("its arrays disagree on the shape of the batch")
            return fit


@contextlib.contextmanager
def _refusing_damage(path: Any) -> Any:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path!r} is damaged, and holds no whole fit: {error}") from error


def _reduce(result: Any) -> tuple[Any, ...]:
    caller = sys._getframe(1)
    if caller.f_globals.get("__name__") == "copy":  # a copy keeps its devices and its tracers
        return result.__reduce_ex__(2)
    return load, (pickles.state_of(result, caller),)


load.__module__ = "jaxho"  # the one name in a pickle
copyreg.pickle(Fit, _reduce)
copyreg.pickle(Solution, _reduce)
Fit._write = save
unversioned.install()
