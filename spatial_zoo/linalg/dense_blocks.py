"""Products with weights that have few zeros, such as inverse distances."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

# A sparse matrix with this share of nonzeros is sooner multiplied as a dense one.
_DENSE_SHARE = 0.05


@dataclass(frozen=True)
class DenseBlocks:
    """Copies of a dense `block` along the diagonal: one, or in a panel one for each period."""

    block: np.ndarray

    def __matmul__[T: (np.ndarray, sparse.csr_array)](self, v: T) -> T:
        size = len(self.block)
        if isinstance(v, np.ndarray):
            return (self.block @ v.reshape(len(v) // size, size, v[0].size)).reshape(v.shape)
        if v.nnz > _DENSE_SHARE * v.shape[0] * v.shape[1]:
            return sparse.csr_array(self @ v.toarray())
        copies = [sparse.csr_array(self.block)] * (v.shape[0] // size)
        return sparse.block_diag(copies, format="csr") @ v
