"""Constraints, by the method of multipliers in front of the iteration."""
