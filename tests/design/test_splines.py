import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from spatial_zoo.design import SplineBasis, Splines
from spatial_zoo.errors import DataError, ModelError

XY = np.random.default_rng(0).gamma(2, size=(80, 2))


def test_values_from_r():
    # predict(splines::ns(c(0, 1, 2, 4, 7, 8, 12, 20), df = 3), c(-3, 5, 25))
    expected = [
        [0.28491907995778, -0.6853458950336, 0.4004268150758],
        [-0.01249516890248, 0.6212989038233, -0.3580651618996],
        [-0.68942804735701, 0.4421377355344, 1.2472903118226],
    ]
    x, new = np.array([0, 1, 2, 4, 7, 8, 12, 20.0]), np.array([-3, 5, 25.0])
    basis = SplineBasis.learn(np.column_stack([x, x]), Splines(3))
    assert_allclose(basis.transform(np.column_stack([new, new]))[:, :3], expected, atol=1e-11)


@pytest.mark.parametrize("df", [1, 2, 5])
def test_spans_the_natural_splines_and_is_linear_beyond(df):
    basis = SplineBasis.learn(XY, Splines(df))
    knots = np.quantile(XY[:, 1], np.linspace(0, 1, df + 1))
    curve = CubicSpline(knots, np.random.default_rng(df).normal(size=df + 1), bc_type="natural")
    y = np.linspace(knots[0] - 3, knots[-1] + 3, 200)
    inside = np.clip(y, knots[0], knots[-1])
    target = curve(inside) + (y - inside) * curve(inside, 1)
    columns = np.column_stack([np.ones(200), basis.transform(np.column_stack([0 * y, y]))[:, df:]])
    assert_allclose(columns @ np.linalg.lstsq(columns, target)[0], target, atol=1e-10)


def test_tensor_columns_match_their_names():
    basis = SplineBasis.learn(XY, Splines(3, tensor=True))
    columns = dict(zip(basis.names, basis.transform(XY).T, strict=True))
    assert len(columns) == 15
    assert_allclose(columns["spline_xy[1,2]"], columns["spline_x[1]"] * columns["spline_y[2]"])


def test_units_and_origin_do_not_matter():
    far = 5e6 + 1e4 * XY
    near = SplineBasis.learn(XY, Splines(4)).transform(XY)
    assert_allclose(SplineBasis.learn(far, Splines(4)).transform(far), near, atol=1e-10)
    assert 0.1 < np.abs(near).max() <= 1


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (True,), ("5",), (3, "yes")])
def test_invalid_specifications(arguments):
    with pytest.raises(ModelError, match="must be"):
        Splines(*arguments)


def test_unusable_coordinates():
    with pytest.raises(DataError, match="same y coordinate"):
        SplineBasis.learn(np.column_stack([XY[:, 0], XY[:, 1] > 2]), Splines(3))
    with pytest.raises(DataError, match="positions 80"):
        SplineBasis.learn(np.vstack([XY, [np.nan, 0]]), Splines(3))
    with pytest.raises(ModelError, match="99 columns for 80 places"):
        SplineBasis.learn(XY, Splines(9, tensor=True))
