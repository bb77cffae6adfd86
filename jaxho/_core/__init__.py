"""The array layer, the flat problem, the iteration, the corrections and the dampings."""
