import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests.dense import FORMULA, Dense, adjacency, decaying, places

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning")

DATA = places(50)
A = adjacency(DATA)


def fit(name, formula=FORMULA, data=DATA, weights=A, **options):
    model = getattr(sz, name)(formula, data, weights, coordinates=("east", "north"), **options)
    return sz.fit_ml(model)


def case(name, **options):
    return {"name": name} | options


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        (case("linear", weights=None), case("hcar"), 1),
        (case("linear", case_weights=A.sum(axis=1)), case("wcar"), 1),
        (case("mess", formula="y ~ I(a + b)"), case("mess_durbin"), 3),
        (case("sar", data=DATA[::-1], weights=A[::-1, ::-1]), case("sac"), 1),
        (case("sem", weights=decaying(DATA, 5)), case("sac", error_weights=decaying(DATA, 5)), 1),
        (case("sem", case_weights="units"), case("sdm", case_weights=DATA.units * 2), 2),
        (case("mess", weights=LearnedKNN(5, 0.8)), case("mess_durbin", weights=LearnedKNN(5)), 3),
        (case("mess", weights=decaying(DATA, 5)), case("mess_durbin", weights=LearnedKNN(5, 1)), 2),
        (case("mess", formula="y ~ a", weights=LearnedKNN([3, 6])),
         case("mess", weights=LearnedKNN([3, 6])), 1),
    ],
)  # fmt: skip
def test_nested_pairs(restricted, full, df):
    small, large = fit(**restricted), fit(**full)
    test = sz.likelihood_ratio_test(small, large)
    assert test.df == df
    assert test.statistic == 2 * (large.log_likelihood - small.log_likelihood) > 0


@pytest.mark.parametrize(
    ("restricted", "full", "reason"),
    [
        (case("sdm"), case("sar"), "smaller model first"),
        (case("sem"), case("sar"), "Compare their aic"),
        (case("linear", data=DATA[1:], weights=None), case("sar"), "different places"),
        (case("linear", formula="I(2 * y) ~ a"), case("sar"), "responses differ"),
        (case("linear", formula="y ~ east"), case("sar"), "columns that the second lacks"),
        (case("mess"), case("sdm"), "process or a graph"),
        (case("sar", weights=decaying(DATA, 5)), case("sdm"), "process or a graph"),
        (case("sem"), case("sar", durbin=["a"]), "lag of every column"),
        (case("linear"), case("wcar"), "different variances"),
        (case("linear"), case("sar", case_weights="units"), "different variances"),
        (case("linear"), case("mess", weights=LearnedKNN(5)), "estimated weights"),
        (case("mess", weights=LearnedKNN(5)), case("mess", weights=LearnedKNN([4, 5])), "same Lea"),
    ],
)
def test_pairs_that_are_not_nested(restricted, full, reason):
    small, large = fit(**restricted), fit(**full)
    with pytest.raises(ComparisonError, match=reason):
        sz.likelihood_ratio_test(small, large)


@pytest.mark.parametrize("name", ["sem", "mess_error", "hcar", "wcar", "acar"])
def test_hausman_matches_dense_algebra(name):
    dense = Dense(name, DATA, A, durbin=True, case_weights="units")
    result, Z = sz.fit_ml(dense.build()), dense.Z
    M, root = dense.filters(result.params)[1], dense.filters({"rho": 0.0})[1]
    H, Q = np.linalg.pinv(root @ Z) @ root, M.T @ M / result.params["sigma"] ** 2
    d = H @ dense.y - result.params.to_numpy()[:5]
    V = H @ np.linalg.solve(Q, H.T) - np.linalg.inv(Z.T @ Q @ Z)
    test = sz.hausman_test(result)
    assert test.df == 5
    assert test.statistic == pytest.approx(d @ np.linalg.solve(V, d), rel=1e-6)


def test_hausman_leaves_out_directions_in_which_the_estimators_agree():
    # In wcar, Q 1 is a multiple of D 1, so both estimate the level alike.
    assert sz.hausman_test(fit("wcar")).df == 2
    with pytest.raises(ModelError, match="nothing to test"):
        sz.hausman_test(fit("wcar", "y ~ 1"))


def test_refusals():
    for name in ("linear", "sar", "sac"):
        with pytest.raises(ModelError, match=f"{name} is not one"):
            sz.hausman_test(fit(name))
    model = sz.sem(FORMULA, DATA, A)
    with pytest.raises(ModelError, match=r"fit_ml\(model\) first"):
        sz.hausman_test(model)
    with pytest.raises(ModelError, match=r"fit_ml\(model\) first"):
        sz.likelihood_ratio_test(fit("linear"), model)


@pytest.mark.parametrize("name", ["linear", "sem"])
def test_an_offset_fixes_a_coefficient_of_the_larger_model(name):
    small = fit(name, "y ~ a + offset(b)", DATA[::-1], A[::-1, ::-1])
    test = sz.likelihood_ratio_test(small, fit(name, "y ~ a + b"))
    moved = sz.likelihood_ratio_test(fit(name, "I(y - b) ~ a"), fit(name, "I(y - b) ~ a + b"))
    assert (test.statistic, test.df) == (pytest.approx(moved.statistic), 1)


def test_an_offset_is_no_part_of_the_response():
    full = fit("sem", "y ~ a + offset(b)")
    with pytest.raises(ComparisonError, match="responses differ"):
        sz.likelihood_ratio_test(fit("linear", "I(y - b) ~ 1"), full)
    with pytest.raises(ComparisonError, match="offsets differ"):
        sz.likelihood_ratio_test(fit("linear", "y ~ 1"), full)
    with pytest.raises(ComparisonError, match="offsets differ"):
        sz.likelihood_ratio_test(fit("sar", "y ~ a + offset(b)"), fit("sar", "y ~ a + b"))
    assert sz.likelihood_ratio_test(*(fit(n, "y ~ offset(b)") for n in ("sar", "sac"))).df == 1
    expected = sz.hausman_test(fit("sem", "I(y - b) ~ a")).statistic
    assert sz.hausman_test(full).statistic == pytest.approx(expected)
