"""`fit_many`: from a batch of any shape to blocks of rows, and back."""
