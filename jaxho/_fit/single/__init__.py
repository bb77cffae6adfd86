"""One fit: its flat problem, its job and its statistics."""
