"""The caller's data, noise, priors and names, read and checked."""
