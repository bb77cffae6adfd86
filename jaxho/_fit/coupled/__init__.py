"""Fits with small blocks and a few common unknowns: shared parameters, and errors in x."""
