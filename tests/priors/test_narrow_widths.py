"""Priors on the widths that are narrower than the cells of the exact engine's rules."""

import pymc as pm
import pytest
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact import adaptive
from tests.checks import assert_mean, flat
from tests.dense import Dense
from tests.priors.test_adaptive import DATA, A, brute_force, evidence

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")


@pytest.mark.parametrize("name", ["linear", "sar", "sdem"])
@pytest.mark.parametrize(("low", "high"), [(0.5, 0.501), (0.05, 0.06), (3, 3.3)])
def test_the_evidence_matches_brute_force(name, low, high):
    truth = Dense(name, DATA, A)
    priors = [stats.uniform(low, high - low)] * len(truth.adaptive_parts()[1])
    model = truth.build(priors={"width": pm.Uniform.dist(low, high)})
    assert evidence(model) == pytest.approx(brute_force(truth, priors, width_nodes=6)[0], abs=5e-3)


def test_a_prior_that_needs_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr(adaptive, "_MAX_WEIGHTS", 10)
    truth = Dense("sar", DATA, A)
    evidence(truth.build(priors="adaptive"))
    with pytest.raises(ModelError, match=r"too sharp.*method='nuts'"):
        evidence(truth.build(priors={"width": pm.Uniform.dist(0.1, 2)}))


@pytest.mark.parametrize("name", ["linear", "sdem"])
@pytest.mark.parametrize(
    ("given", "prior"),
    [
        (pm.Normal.dist(0.5, 0.001), stats.truncnorm(-6, 6, 0.5, 0.001)),
        (pm.Uniform.dist(0.1, 0.2), stats.uniform(0.1, 0.1)),
    ],
)
def test_the_draws_match_brute_force(name, given, prior):
    truth = Dense(name, DATA, A)
    priors = [prior] * len(truth.adaptive_parts()[1])
    _, widths, mass = brute_force(truth, priors, width_nodes=20)
    idata = sz.fit(truth.build(priors={"width": given}), draws=2000, random_seed=0)
    draws, mean = flat(idata.posterior["width"]), mass @ widths
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, mass @ (widths - mean) ** 2)
