"""From what callers pass to the flat problem."""
