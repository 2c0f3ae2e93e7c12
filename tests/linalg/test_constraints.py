"""Conditioning on constraints, against dense algebra on their subspace."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph

from spatial_zoo.linalg.constraints import ConstrainedFactors, Constraints
from spatial_zoo.linalg.factors import DenseFactors
from spatial_zoo.linalg.parts import Parts
from tests import dense
from tests.checks import assert_moments

A = dense.archipelago()
N = len(A)
SEPARATE = csgraph.laplacian(A) + np.diag(np.linspace(0.1, 2, N))
PARTS = Constraints.sum_to_zero(Parts.of(sparse.csr_array(A), islands=False))
LINE = Constraints.orthogonal_to(np.vander(np.arange(N), 2))


@pytest.mark.parametrize(
    ("K", "constraints", "solves"),
    [
        (SEPARATE, PARTS, 1),
        (SEPARATE + 0.1, PARTS, PARTS.count),
        (SEPARATE, LINE, 2),
        (SEPARATE, Constraints.none(N), 0),
    ],
    ids=["separate parts", "linked parts", "across parts", "none"],
)
def test_the_factors_are_those_of_the_precision_on_the_subspace(K, constraints, solves):
    constraints = constraints.for_precision(sparse.csr_array(K))
    factors = ConstrainedFactors(DenseFactors(K.copy()), constraints)
    U = linalg.null_space(constraints.dense) if solves else np.eye(N)
    covariance = U @ np.linalg.solve(U.T @ K @ U, U.T)
    assert constraints.solves == solves
    assert factors.log_det == pytest.approx(np.linalg.slogdet(U.T @ K @ U)[1])
    np.testing.assert_allclose(factors.solve(np.eye(N)), covariance, atol=1e-12)
    np.testing.assert_allclose(factors.variances(), np.diag(covariance))
    drawn = factors.draw(20_000, np.random.default_rng(0))
    np.testing.assert_allclose(constraints.C @ drawn, 0, atol=1e-12)
    assert_moments(drawn.T @ U, np.zeros(U.shape[1]), U.T @ covariance @ U)


def test_each_part_with_neighbours_sums_to_zero_and_an_island_is_free():
    projected = PARTS.project(np.arange(N, dtype=float) + 1)
    for part in dense.parts(A):
        assert projected[part].sum() == pytest.approx(0 if len(part) > 1 else part[0] + 1)
