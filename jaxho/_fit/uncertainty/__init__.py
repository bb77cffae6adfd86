"""What follows from a finished fit: bands, derived quantities and intervals."""
