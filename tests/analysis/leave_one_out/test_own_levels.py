"""A row's density without its own group's intercept, against the dense Normal distribution."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.leave_one_out.densities import conditional_log_densities
from tests import dense

DATA = dense.places().assign(g=np.arange(24) // 2, h=np.arange(24) % 3)
A = dense.adjacency(DATA)


def left_out(truth, point, effects, term, row):
    """Return the row's log density, and its sd, with its level of one term integrated out."""
    L, _ = truth.filters(point)
    mean, covariance = truth.moments(point)
    own = (DATA[term] == DATA[term].iloc[row]).to_numpy() * 1.0
    known = sum(effects[g][DATA[g]] for g in effects) - own * effects[term][DATA[term].iloc[row]]
    mean = mean + np.linalg.solve(L, known)
    spread = point[f"1|{term}_sigma"] * np.linalg.solve(L, own)
    precision = np.linalg.inv(covariance + np.outer(spread, spread))
    sd = precision[row, row] ** -0.5
    return stats.norm.logpdf(precision[row] @ (truth.y - mean) * sd**2, 0, sd), sd


@pytest.mark.parametrize("terms", ["g", "gh"])
@pytest.mark.parametrize("name", ["linear", "sar", "sem", "sac", "wcar", "mess", "mess_error"])
def test_the_term_that_widens_a_row_most_is_integrated_out(name, terms):
    truth, rng = dense.Dense(name, DATA, A, case_weights="units"), np.random.default_rng(0)
    formula = dense.FORMULA + "".join(f" + (1|{term})" for term in terms)
    model = getattr(sz, name)(formula, DATA, A, case_weights="units")
    point = truth.somewhere() | {f"1|{g}_sigma": {"g": 0.15, "h": 2.0}[g] for g in terms}
    effects = {g: rng.normal(size=DATA[g].nunique()) for g in terms}
    posterior = dense.as_draws(model, [point]).posterior.to_dataset()
    for g, values in effects.items():
        posterior[f"1|{g}"] = ("chain", "draw", f"{g}__factor_dim"), values[None, None]

    draws = Draws.of(model, xr.DataTree.from_dict({"posterior": posterior}))
    ((_, found),) = conditional_log_densities(draws)
    each = ([left_out(truth, point, effects, g, row) for g in terms] for row in range(len(DATA)))
    expected = [max(pairs, key=lambda pair: pair[1])[0] for pairs in each]
    np.testing.assert_allclose(found[0], expected, rtol=1e-5)


def test_groups_of_two_have_sound_weights():
    rng = np.random.default_rng(0)
    data = dense.places(120).assign(g=np.arange(120) // 2)
    data["y"] = 2 * rng.normal(size=60)[data.g] + rng.normal(size=120)
    model = sz.linear("y ~ a + (1|g)", data)
    assert sz.loo(model, sz.fit(model, random_seed=0)).pareto_k.max() < 0.7
