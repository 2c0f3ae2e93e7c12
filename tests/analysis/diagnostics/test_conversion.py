import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import spatial_zoo as sz


def test_converted_models_have_one_total_multiplier():
    W, ones = np.array([[0, 0.5, 0.5], [1, 0, 0], [0.2, 0.8, 0]]), np.ones(3)
    sar = np.linalg.solve(np.eye(3) - sz.mess_to_sar(-0.7) * W, ones)
    np.testing.assert_allclose(sar, expm(0.7 * W) @ ones)


def test_round_trip_keeps_the_type_and_labels():
    rho = xr.DataArray([-0.4, 0.0, 0.9], {"draw": [5, 6, 7]})
    xr.testing.assert_allclose(sz.mess_to_sar(sz.sar_to_mess(rho)), rho)
    np.testing.assert_allclose(sz.sar_to_mess([0.5, -1]), np.log([0.5, 2]))
    assert isinstance(sz.sar_to_mess(0.5), float)


def test_sar_rho_of_one_is_refused():
    with pytest.raises(sz.errors.ModelError, match="below 1"):
        sz.sar_to_mess(np.array([0.5, 1.0]))
