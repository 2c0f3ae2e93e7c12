import numpy as np

import spatial_zoo as sz


def test_means_match_dense_algebra(case):
    table = sz.residuals(case.model, case.idata)
    expected = np.mean([case.residuals(p) for p in case.each_draw()], axis=0)
    assert table.index.equals(case.data.index)
    np.testing.assert_allclose(table[["raw", "filtered"]].T, expected, atol=1e-6)
