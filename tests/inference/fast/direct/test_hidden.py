"""The map from standard scores to coefficients and hidden responses."""

import numpy as np
import pytest
from scipy import stats

from spatial_zoo.inference.fast.direct.hidden import HeavyTails, unknowns_at

BOUNDS = np.array([[-np.inf, 0.5, -1.0], [np.inf, np.inf, -0.2]])


@pytest.mark.parametrize("nu", [3.0, 8.0, 200.0])
def test_the_tails_are_near_those_of_a_student_t(nu):
    tails, z = HeavyTails(np.array(nu), np.array(2.0)), np.linspace(-3, 3, 13)
    x = tails.from_normal(z)[0]
    np.testing.assert_allclose(tails.to_normal(x), z, atol=1e-12)
    # Wallace bounds the error of the Normal score by 0.37 over the root of nu.
    assert abs(stats.norm.ppf(stats.t.cdf(x / 2, nu)) - z).max() < 0.37 / np.sqrt(nu)


@pytest.mark.parametrize("nu", [None, 4.0])
def test_the_jacobian_is_that_of_differences_and_the_bounds_hold(nu):
    rng = np.random.default_rng(0)
    root, pull, z = rng.normal(size=(5, 5)), rng.normal(size=5), rng.normal(size=5)
    scores = np.vstack([z, z + 1e-6 * np.eye(5), 3 * rng.normal(size=(200, 5))])
    count = len(scores)
    tails = nu and HeavyTails(np.full(count, nu), np.full(count, 0.8))
    precision = np.tile(root @ root.T + np.eye(5), (count, 1, 1))
    v, log_jacobian = unknowns_at(scores, precision, np.tile(pull, (count, 1)), BOUNDS, tails)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet((v[1:6] - v[0]) / 1e-6)[1], abs=1e-4)
    assert ((BOUNDS[0] - 1e-9 <= v[:, 2:]) & (v[:, 2:] <= BOUNDS[1] + 1e-9)).all()
