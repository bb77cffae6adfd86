"""The solver as one of Optimistix's, for `optx.least_squares` and `optx.root_find`."""

from jaxho._optimistix import LevenbergMarquardt

__all__ = ["LevenbergMarquardt"]
