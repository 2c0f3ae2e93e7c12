import dataclasses
import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr

from spatial_zoo.selection import smoothing


def both(values, correlation=0.0):
    """Return our result and ArviZ's for densities by place, chain and draw, each with warnings."""
    beta = np.random.default_rng(1).normal(size=(*values.shape[1:], 3))
    for draw in range(1, beta.shape[1]):
        beta[:, draw] += correlation * beta[:, draw - 1]
    coords = {"area": [f"p{i}" for i in range(len(values))]}
    coords |= {"chain": np.arange(values.shape[1]), "draw": np.arange(values.shape[2])}
    densities = xr.DataArray(values, coords, name="y")
    posterior = xr.Dataset({"beta": (("chain", "draw", "coef"), beta)})
    likelihood = densities.transpose("chain", "draw", "area").to_dataset()
    tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": likelihood})
    for job in (
        lambda: smoothing.smoothed_loo(posterior, densities.copy()),
        lambda: az.loo(tree, pointwise=True),
    ):
        with warnings.catch_warnings(record=True, action="always") as seen:
            result = job()
        yield result, [str(w.message) for w in seen if w.category is UserWarning]


def assert_same(values, correlation=0.0):
    (ours, our_warnings), (theirs, their_warnings) = both(values, correlation)
    assert (type(ours), our_warnings, str(ours)) == (type(theirs), their_warnings, str(theirs))
    for field in dataclasses.fields(theirs):
        found, expected = getattr(ours, field.name), getattr(theirs, field.name)
        if isinstance(expected, xr.DataArray):
            xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
            assert found.name == expected.name
        elif isinstance(expected, float):
            assert found == pytest.approx(expected, rel=1e-9), field.name
        else:
            assert found == expected, field.name
    return ours


@pytest.mark.parametrize(
    ("chains", "draws", "correlation"), [(4, 1000, 0), (4, 500, 0.9), (1, 50, 0), (2, 113, 0.5)]
)
@pytest.mark.parametrize("widest", [0.3, 5])
def test_every_field_and_warning_is_that_of_arviz(chains, draws, correlation, widest, monkeypatch):
    monkeypatch.setattr(smoothing, "_BLOCK", 7 * chains * draws)
    noise = np.random.default_rng(0).normal(size=(30, chains, draws))
    spread = np.random.default_rng(1).permutation(np.geomspace(1e-3, widest, 30))[:, None, None]
    result = assert_same(-((1 + spread * noise) ** 2) / 2, correlation)
    assert result.warning or widest < 1


def test_irregular_tails_are_those_of_arviz():
    values = np.random.default_rng(0).normal(size=(6, 2, 300))
    values[0] *= 300  # The ratios overflow.
    values[1, 0, 0] = 900  # One underflows.
    values[2, 0, 0] = -500  # One outweighs all the others.
    values[3] = np.maximum(values[3], -1.9) * (values[3] < -1.6)  # The tail starts with ties.
    values[4] = 1e-9 * values[4] - 3
    result = assert_same(values)
    assert np.isnan(result.pareto_k[3])


def test_a_place_with_one_density_is_refused_as_arviz_refuses_it():
    values = np.random.default_rng(0).normal(size=(3, 1, 100))
    values[1] = -1
    with pytest.raises(ValueError, match="All tail values are the same"):
        next(both(values))


def test_weights_that_are_nearly_even_have_no_high_k():
    # A cluster far above a tight bulk looks like a heavy tail, although it is only twice as high.
    rng = np.random.default_rng(0)
    densities = 1e-3 * rng.normal(size=(3, 1, 4000)) - 0.7 * (rng.random((3, 1, 4000)) < 0.005)
    (ours, our_warnings), (theirs, _) = both(densities)
    assert theirs.warning
    assert not ours.warning
    assert not our_warnings
    assert (ours.pareto_k == 0.5).all()
    assert ours.elpd == pytest.approx(theirs.elpd)
