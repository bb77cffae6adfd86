"""Many independent fits."""
