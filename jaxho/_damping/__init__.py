"""Damping rules: which values of λ to try, and where to look next."""
