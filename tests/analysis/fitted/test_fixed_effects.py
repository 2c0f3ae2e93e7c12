import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.fitted.fixed_effects import contribution
from tests.analysis import long_tables as long
from tests.analysis.long_tables import N

T = 4
DATA = long.table(range(2001, 2001 + T))


def conditional(one, p, effects, y, extra=0.0):
    """Return the mean and covariance of the effects' sum in each row, by regression on dummies."""
    alone = one.A.sum(axis=1) == 0
    classes = np.column_stack([~alone, alone]) * 1.0
    dummies = {"area": np.tile(np.eye(N), (T, 1)), "time": np.kron(np.eye(T), classes)}
    D = np.hstack([own for name, own in dummies.items() if effects in (name, "both")])
    L, M = (np.kron(np.eye(T), F) for F in one.filters(p))
    covariance = D @ np.linalg.pinv(D.T @ M.T @ M @ D, 1e-10) @ D.T
    r = L @ y - long.columns(one, DATA, False) @ p["beta"] - extra
    return covariance @ M.T @ M @ r, p["sigma"] ** 2 * covariance


def by_row(one, found):
    total = np.zeros((found.sizes["draw"], T, N))
    if "area_effect" in found:
        total += found.area_effect.sel(area=long.PLACES.index).to_numpy()[0][:, None]
    for name, own in (("time_effect", one.A.any(1)), ("island_time_effect", ~one.A.any(1))):
        if name in found:
            total += found[name].to_numpy()[0][:, :, None] * own
    return total.reshape(-1, T * N)


@pytest.mark.parametrize("effects", ["area", "time", "both"])
@pytest.mark.parametrize("name", ["sdm", "sac", "mess_error", "wcar", "bym2", "leroux"])
def test_draws_follow_the_regression_on_dummies(name, effects):
    one = long.one_period(name, island=4, case_weights="units")
    model = long.build(one, DATA, fixed_effects=effects)
    points = [long.somewhere(one, model, share) for share in (0.3, 0.7)]
    idata = long.as_draws(model, points, 1500)
    found = sz.fixed_effects(model, idata, random_seed=0)
    (group,) = Draws.of(model, long.as_draws(model, points)).groups()
    samples = np.split(by_row(one, found), 2)
    for p, sample, centre in zip(points, samples, contribution(group, None).T, strict=True):
        mean, covariance = conditional(one, p, effects, DATA.y.to_numpy())
        np.testing.assert_allclose(centre, mean, atol=1e-7)
        long.assert_normal(sample, mean, covariance)
    if effects == "both":
        np.testing.assert_allclose(found.time_effect.sum("time"), 0, atol=1e-12)


def test_maximum_likelihood_gives_the_estimates_without_noise():
    one = long.one_period("sem")
    model = long.build(one, DATA, fixed_effects="both")
    result = sz.fit_ml(model)
    p = dict(result.params) | {"beta": result.params[["a", "b"]].to_numpy()}
    found = sz.fixed_effects(model, result)
    assert set(found) == {"area_effect", "time_effect"}
    assert list(found.time) == [2001, 2002, 2003, 2004]
    mean = conditional(one, p, "both", DATA.y.to_numpy())[0]
    np.testing.assert_allclose(by_row(one, found)[0], mean, atol=1e-9)


def test_missing_responses_groups_and_offsets_enter_the_residuals():
    one, data = long.one_period("sar"), DATA.assign(y=DATA.y.mask(DATA.index == 11))
    formula = "y ~ a + b + offset(units) + (1|kind)"
    model = long.build(one, data, formula, fixed_effects="both", missing="impute")
    groups = {"1|kind": np.array([1.0, -2, 0.5]), "1|kind_sigma": 1.0}
    p = long.somewhere(one, model, y_missing=np.array([7.0]), **groups)
    (group,) = Draws.of(model, long.as_draws(model, [p])).groups()
    extra = data.kind.map(dict(zip("uvw", p["1|kind"], strict=True))).to_numpy()
    mean = conditional(one, p, "both", (data.y.fillna(7) - data.units).to_numpy(), extra)[0]
    np.testing.assert_allclose(contribution(group, None)[:, 0], mean, atol=1e-9)


def test_a_model_without_them_is_refused():
    model = long.build(long.one_period("sar"), DATA)
    with pytest.raises(sz.errors.ModelError, match="no fixed effects"):
        sz.fixed_effects(model, sz.fit_ml(model))
