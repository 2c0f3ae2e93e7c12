import numpy as np
import pytest
import xarray as xr

import spatial_zoo as sz

NEIGHBORS, DECAY = [3, 3, 3, 6], [0.6, 0.6, 0.9, 0.9]


def posterior(**values):
    variables = {name: (("chain", "draw"), [x]) for name, x in values.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def profile():
    coords = {"neighbors": [2, 4, 8], "decay": [0.5, 1.0]}
    return xr.Dataset({"log_likelihood": (list(coords), [[-9, -7], [-3, -5], [-4, -8.0]])}, coords)


def test_correlations_show_each_place_and_each_orders_mean(ax, fitted):
    sz.plots.correlations(fitted[0], {"rho": -0.8}, 20, max_order=3, ax=ax)
    table = sz.correlations(fitted[0], {"rho": -0.8}, 20).query("1 <= order <= 3")
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    for kind, marks in zip(("marginal", "partial"), ax.collections, strict=True):
        order, values = marks.get_offsets().data.T
        np.testing.assert_allclose([order.round(), values], table[["order", kind]].T.astype(float))
        np.testing.assert_allclose(lines[kind.capitalize()], table.groupby("order")[kind].mean())


def test_correlations_need_neighbours(data):
    with pytest.raises(sz.errors.ModelError, match="no neighbours"):
        sz.plots.correlations(sz.linear("CRIME ~ 1", data, None), {}, 1)


def test_joint_posterior(ax):
    sz.plots.learned_weights(posterior(neighbors=NEIGHBORS, decay=DECAY), ax=ax)
    mass, corners = ax.collections[0].get_array(), ax.collections[0].get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    np.testing.assert_allclose(centres[~mass.mask], [(3, 0.61), (3, 0.89), (6, 0.89)])
    assert mass.compressed().tolist() == [0.5, 0.25, 0.25]


@pytest.mark.parametrize(
    ("free", "expected"),
    [
        ({"neighbors": NEIGHBORS}, [(3, 0.75), (6, 0.25)]),
        ({"decay": DECAY}, [(0.61, 0.5), (0.89, 0.5)]),
    ],
)
def test_posterior_with_one_fixed(ax, free, expected):
    sz.plots.learned_weights(posterior(**free), ax=ax)
    bars = [(bar.get_center()[0], bar.get_height()) for bar in ax.patches if bar.get_height()]
    np.testing.assert_allclose(bars, expected)


def test_profile(ax):
    sz.plots.learned_weights(profile().transpose(), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[6, 0, 1], [4, 2, 5]]
    assert ax.lines[0].get_xydata().tolist() == [[4, 0.5]]


def test_profile_with_one_fixed(ax):
    sz.plots.learned_weights(profile().sel(decay=[1.0]), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, -2], [4, 0], [8, -3]]
    assert ax.lines[1].get_xydata().tolist() == [[4, 0]]


def test_fixed_weights_are_refused(fitted):
    with pytest.raises(sz.errors.ModelError, match="LearnedKNN"):
        sz.plots.learned_weights(fitted[1])
