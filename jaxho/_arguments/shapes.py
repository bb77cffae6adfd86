"""Shape checks by `chex`, reported in the caller's terms."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def shape_error(message: str) -> Iterator[None]:
    """Raise a `ValueError` with `message` if a `chex` assertion in the block fails."""
    try:
        yield
    except AssertionError as error:
        raise ValueError(message) from error
