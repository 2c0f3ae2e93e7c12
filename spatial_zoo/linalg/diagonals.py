"""Diagonals of the inverse of a sparse matrix, found without the rest of it."""

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.factors import Pattern


def sparse_identity(n: int) -> sparse.csr_array:
    """Return I, to which a filter is applied to get its matrix."""
    return sparse.eye_array(n, format="csr")


def inverse_diagonal(K: sparse.sparray) -> np.ndarray:
    """Return the diagonal of K^-1, for a positive definite K."""
    pattern = Pattern(K)
    return pattern.factors(pattern.entries(K), np.zeros(K.shape[0])).variances()
