"""Test problems that the benchmarks, the tests and the notebooks share."""

import os
from pathlib import Path

import numpy as np
from scipy import sparse


def data_directory() -> Path:
    """The reference data: `JAXHO_DATA`, or `../shared/data` beside the checkout."""
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    return Path(os.environ.get("JAXHO_DATA", default))


def block_pattern(columns: np.ndarray, height: int) -> sparse.csr_array:
    """The pattern in which the k-th `height` rows depend on the unknowns `columns[k]`."""
    columns = columns.repeat(height, axis=0)
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    return sparse.csr_array((np.ones(columns.size, bool), (rows, columns.ravel())))
