"""A release of PyMC or nutpie that changes a private name."""

import nutpie
import pymc as pm
import pytest
from nutpie import compile_pymc

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from spatial_zoo.ops import callbacks
from spatial_zoo.ops.internals import default_transform
from tests import dense
from tests.inference.test_compiling import BRIEF, in_new_process, model_of, refuse


def test_the_exact_engine_needs_no_private_name():
    code = """
import pymc as pm
del pm.distributions.mixture._HurdleRV, pm.distributions.distribution._support_point
del pm.logprob.abstract._logprob
import spatial_zoo as sz
data, w = sz.datasets.load("columbus"), sz.datasets.weights("columbus")
print(sz.fit(sz.sem("CRIME ~ INC", data, w), draws=7, progressbar=False).posterior.rho.shape)
"""
    assert in_new_process(code) == "(4, 7)"


def test_a_hurdle_is_refused_without_its_class(monkeypatch):
    hurdle, data = pm.HurdleGamma.dist(0.5, 2, 2), dense.places()
    monkeypatch.delattr("pymc.distributions.mixture._HurdleRV")
    with pytest.raises(ModelError, match="point mass"):
        sz.linear(dense.FORMULA, data, priors={"sigma": hurdle})


def test_transforms_are_found_in_the_public_way(monkeypatch):
    priors = pm.Normal.dist(), pm.HalfNormal.dist(), pm.Beta.dist(1, 2), pm.Uniform.dist(2, 3)
    expected = [type(default_transform(prior)) for prior in priors]
    monkeypatch.setattr("spatial_zoo.ops.internals.resolve_name", lambda path: refuse)
    with pm.Model() as outer:
        assert [type(default_transform(prior)) for prior in priors] == expected
    assert len(set(expected)) == 4
    assert not outer.named_vars


@pytest.mark.parametrize(
    "name", ["_prepare_dims_and_coords", "_wrap_with_lock", "address_as_void_pointer"]
)
def test_nutpies_own_compiler_takes_over(monkeypatch, name):
    monkeypatch.delattr(compile_pymc, name)
    monkeypatch.delattr("pymc.sampling.mcmc._sample_many")
    monkeypatch.setattr(nutpie, "compile_pymc_model", refuse)
    if name == "address_as_void_pointer":
        monkeypatch.setattr(callbacks, "_compiled", {})
    with pytest.raises(InterruptedError):
        sz.fit(model_of(24), method="nuts", **BRIEF)
