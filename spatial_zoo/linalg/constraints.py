"""Linear constraints C x = 0 on a Normal vector, such as a field's sum to zero.

They are imposed by conditioning, which Rue and Held (2005) call conditioning by kriging. If x has
the covariance S = K^-1 without them, then with them it has ``S - S C' (C S C')^-1 C S``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from spatial_zoo.linalg.factors import Factors
from spatial_zoo.linalg.parts import Parts

#: An intrinsic field without any data has a singular precision until it is constrained. This much
#: more on the diagonal keeps its factors finite, and moves a log density by as much for each value.
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Constraints:
    """The matrix `C`, whose rows are orthonormal."""

    C: sparse.csr_array
    #: If the precision links no two constraints, the one that each value of x is linked to.
    owners: np.ndarray | None = None

    @classmethod
    def none(cls, size: int) -> Self:
        """Return no constraint on a vector of this size."""
        return cls(sparse.csr_array((0, size)))

    @classmethod
    def sum_to_zero(cls, parts: Parts) -> Self:
        """Return the constraints that each of a graph's connected parts sums to zero."""
        size = len(parts.labels)
        every_part = sparse.csr_array((np.sqrt(parts.shares), (parts.labels, np.arange(size))))
        return cls(every_part[parts.labels[parts.pivots]])

    @classmethod
    def orthogonal_to(cls, columns: np.ndarray) -> Self:
        """Return the constraints that x has no part along any of these columns."""
        return cls(sparse.csr_array(np.linalg.qr(columns)[0].T))

    @classmethod
    def side_by_side(cls, each: Sequence["Constraints"]) -> Self:
        """Return the constraints on several vectors, for those vectors laid end to end."""
        return cls(sparse.block_diag([constraints.C for constraints in each], format="csr"))

    @property
    def count(self) -> int:
        """The number of constraints."""
        return self.C.shape[0]

    @cached_property
    def dense(self) -> np.ndarray:
        """C as an array."""
        return self.C.toarray()

    def for_precision(self, links: sparse.sparray) -> Self:
        """Notice if a precision with these `links` ties no constraint to another.

        That is so for the separate parts of a map. One solve then serves all the constraints.
        """
        if self.count < 2:
            return self
        piece = csgraph.connected_components(links, directed=False)[1]
        piece_of_entry = piece[self.C.indices]
        piece_of_constraint = piece_of_entry[self.C.indptr[:-1]]
        within_one_piece = piece_of_entry == np.repeat(piece_of_constraint, np.diff(self.C.indptr))
        if not within_one_piece.all() or len(np.unique(piece_of_constraint)) < self.count:
            return self
        # A piece without a constraint is not moved at all, so any owner will do for it.
        owner_of_piece = np.zeros(piece.max() + 1, dtype=int)
        owner_of_piece[piece_of_constraint] = np.arange(self.count)
        return replace(self, owners=owner_of_piece[piece])

    @property
    def solves(self) -> int:
        """How many columns conditioning on them solves for, and holds."""
        return self.count if self.owners is None else 1

    def project(self, X: np.ndarray) -> np.ndarray:
        """Return the nearest columns that obey the constraints."""
        return X - self.C.T @ (self.C @ X)


class ConstrainedFactors:
    """The `Factors` of a precision K, given constraints. `log_det` is K's on their subspace.

    The constraints take ``H H'`` from the covariance, where H is `lost`. Constraints that the
    precision does not link share one column of H, since no value of x is moved by two of them.
    """

    def __init__(self, free: Factors, constraints: Constraints) -> None:
        self.free, self._constraints = free, constraints
        self.log_det = free.log_det
        C, owners = constraints.C, constraints.owners
        if constraints.count == 0:
            self.lost = self._gain = np.zeros((C.shape[1], 0))
        elif owners is None:
            covariances = free.solve(constraints.dense.T)
            root = np.linalg.cholesky(C @ covariances)
            inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
            self.lost = covariances @ inverse_root.T
            self._gain = self.lost @ inverse_root
            self.log_det += 2 * float(np.log(root.diagonal()).sum())
        else:
            covariances = free.solve(C.T @ np.ones((constraints.count, 1)))
            variances = C @ covariances
            if not variances.min() > 0:
                raise np.linalg.LinAlgError
            self.lost = covariances / np.sqrt(variances[owners])
            self._gain = covariances / variances[owners]
            self.log_det += float(np.log(variances).sum())
        self.size = free.size + 2 * self.lost.size

    def conditioned(self, X: np.ndarray) -> np.ndarray:
        """Correct unconstrained draws or means, which are overwritten, so that C x = 0."""
        constraints = self._constraints
        if constraints.count == 0:
            return X
        excess = constraints.C @ X
        X -= (
            self._gain @ excess
            if constraints.owners is None
            else self._gain * excess[constraints.owners]
        )
        return X

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return the covariance times B."""
        return self.conditioned(self.free.solve(B))

    def variances(self) -> np.ndarray:
        """Return the diagonal of the covariance."""
        return self.free.variances() - np.vecdot(self.lost, self.lost)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and this covariance."""
        return self.conditioned(self.free.draw(count, rng))
