"""One class and one row of the table give a new model everything else."""

from dataclasses import dataclass

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.factories import _factory
from spatial_zoo.processes import Process
from spatial_zoo.specification.model_types import ModelType
from spatial_zoo.specification.options import Options
from tests import dense
from tests.checks import log_density


@dataclass(frozen=True, eq=False)
class Squared(Process):
    """F(rho) = (I - rho W)^2, as an error process."""

    def filter(self, rho, v, on, transpose=False):
        W = self.W.transposed if transpose else self.W
        once = v - on.product(W, v) * rho
        return once - on.product(W, once) * rho

    def unfilter(self, rho, v, on, transpose=False):
        return on.power(self.W, rho, on.power(self.W, rho, v, -1, transpose), -1, transpose)

    def filter_log_det(self, rho, on):
        return 2 * on.log_det(self.W, rho)

    def basis(self, piece, v):
        return np.stack([v, self.W.csr @ v, self.W.csr @ (self.W.csr @ v)])

    def coefficients(self, piece, rho):
        return np.stack([np.ones_like(rho), -2 * rho, rho**2], axis=-1)


class DenseSquared(dense.Dense):
    def filters(self, p):
        L, M = super().filters(p)
        return L, M @ M


def test_a_new_process_has_a_density_evidence_draws_and_impacts():
    data = dense.places()
    truth = DenseSquared("sdem", data, dense.adjacency(data))
    factory = _factory(ModelType("squared", "", error=Squared, durbin=True), Options)
    model, p = factory(dense.FORMULA, data, truth.A), truth.somewhere()
    assert log_density(model, p, ["y"]) == pytest.approx(truth.log_likelihood(p))
    evidence = sz.marginal_likelihood(model, "quadrature").log_value
    assert evidence == pytest.approx(truth.evidence(nodes=200)[0], abs=1e-3)
    idata = sz.fit(model, draws=10, random_seed=0)
    np.testing.assert_allclose(sz.impacts(model, idata).indirect, idata.posterior.beta[..., 3:])
    result = sz.fit_ml(model)
    best = dict(result.params[5:]) | {"beta": result.params[:5].to_numpy()}
    assert result.log_likelihood == pytest.approx(truth.log_likelihood(best))
