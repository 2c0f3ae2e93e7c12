"""Every reader treats a fixed parameter as a free one whose draws all have that value."""

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from tests import dense
from tests.dense import FORMULA

ALL = dense.places(26)
DATA, NEW = ALL[:24], ALL[24:]
JOINT = dense.adjacency(ALL)
A = dense.adjacency(DATA)
FIXED = {"rho": 0.3, "rho_error": -0.2, "sigma": 0.8}
READERS = {
    "impacts": lambda *fit: sz.impacts(*fit).to_dataarray(),
    "impacts_by_order": lambda *fit: sz.impacts_by_order(*fit).to_dataarray(),
    "spillover": lambda *fit: sz.spillover(*fit, "p3", "a"),
    "predict": lambda *fit: sz.predict(*fit, NEW, JOINT, random_seed=0),
    "information_criteria": sz.information_criteria,
    "residuals": sz.residuals,
    "correlations": lambda *fit: sz.correlations(*fit, place="p3").astype(float),
    "loo": lambda *fit: sz.loo(*fit).elpd_i,
    "moran": lambda *fit: sz.moran(*fit, random_seed=0).to_dataarray(),
}


@pytest.fixture(scope="module")
def fit():
    model = sz.gnm(FORMULA, DATA, A, priors=FIXED)
    return model, sz.fit(model, draws=400, chains=1, random_seed=0)


@pytest.fixture(scope="module")
def constant(fit):
    model = sz.gnm(FORMULA, DATA, A)
    return model, dense.as_draws(model, [p | FIXED for p in dense.each_draw(fit[1])])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("name", READERS)
def test_a_reader_sees_the_fixed_values(name, fit, constant):
    np.testing.assert_allclose(*(np.ravel(READERS[name](*x)) for x in (fit, constant)), atol=1e-9)


def test_simulation_takes_the_fixed_values(fit, constant):
    options = {"beta": np.ones(5), "random_seed": 0}
    np.testing.assert_allclose(
        sz.simulate(fit[0], **options), sz.simulate(constant[0], **options, **FIXED)
    )


def test_draws_belong_to_the_values_that_were_fixed(fit, constant, tmp_path):
    sz.save_draws(fit[1], tmp_path / "draws.npz")
    loaded = sz.load_draws(tmp_path / "draws.npz")
    assert sz.impacts(fit[0], loaded).equals(sz.impacts(*fit))
    with pytest.raises(ModelError, match="fixed is"):
        sz.impacts(sz.gnm(FORMULA, DATA, A, priors=FIXED | {"rho": 0.4}), loaded)
    with pytest.raises(ModelError, match="which this model fixes"):
        sz.impacts(fit[0], constant[1])


def test_subsets_keep_the_fixed_values():
    priors = {"beta": "adaptive", "rho": 0.3, "sigma": 0.8}
    table = sz.compare(sz.subsets(sz.sar(FORMULA, DATA, A, priors=priors)))
    for terms in ("1", "a"):
        alone = sz.marginal_likelihood(sz.sar(f"y ~ {terms}", DATA, A, priors=priors))
        found = table.loc[f"sar: {terms}", "log_marginal_likelihood"]
        assert found == pytest.approx(alone.log_value, abs=2e-3)
