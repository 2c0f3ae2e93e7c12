"""The identity of the intercept's mean score, on sparse counts."""

import numpy as np
import pymc as pm
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.fast.checks.score import check_score
from spatial_zoo.inference.fast.result import CheckError
from tests import dense
from tests.checks import assert_within_error, flat

DATA = dense.places(30).assign(k=np.bincount([3, 3, 3, 3, 3, 11, 11, 20], minlength=30))
A = dense.adjacency(DATA)


def sparse_fit(name):
    priors = {"beta": pm.Normal.dist(0, 10)}
    model = getattr(sz, name)("k ~ a", DATA, A, likelihood="poisson", priors=priors)
    posterior = sz.fit(model, method="fast", random_seed=0).posterior
    return spec_of(model), {key: flat(x) for key, x in posterior.items()}


@pytest.mark.parametrize("name", ["sem", "bym2", "wcar"])
def test_the_fitted_counts_of_eight_cases_add_up_to_them(name):
    _, values = sparse_fit(name)
    # The score is the observed total, less the fitted one, less the pull of the prior.
    score = 8 - np.exp(values["field"]).sum(axis=1) - values["beta"][:, 0] / 100
    beyond_tolerance = max(abs(score.mean()) - 0.1 * score.std(), 0)
    assert_within_error(beyond_tolerance, score.std() / np.sqrt(0.9 * len(score)))


def test_one_impossible_draw_in_one_place_fails_the_check():
    spec, values = sparse_fit("sem")
    check_score(spec, values)
    values["field"] = values["field"].copy()
    values["field"][5, 0] = np.log(20_000)
    with pytest.raises(CheckError, match="mean score of the intercept"):
        check_score(spec, values)
