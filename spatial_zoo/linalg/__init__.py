"""Sparse linear algebra on a weights matrix, in NumPy and SciPy alone."""
