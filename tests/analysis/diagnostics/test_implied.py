import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz


def dense(case):
    L, M, _ = case.matrices(case.typical())
    P = (M @ L).T @ (M @ L)
    return np.linalg.inv(P), P


def lattice(factory, side):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=side * side)})
    return factory("y ~ 1", data, sz.weights.lattice(side, side))


def test_correlations_match_dense_algebra(case):
    (S, P), start = dense(case), 5
    table = sz.correlations(case.model, case.idata, case.data.index[start])
    assert table["order"].dropna().is_monotonic_increasing
    table = table.loc[case.data.index]
    partial = -P[start] / np.sqrt(P[start, start] * np.diag(P))
    partial[start] = 1
    marginal = S[start] / np.sqrt(S[start, start] * np.diag(S))
    np.testing.assert_allclose(table[["marginal", "partial"]].T, [marginal, partial], atol=1e-10)

    links = case.W(case.typical()) + case.A_error * (case.family in ("sac", "gnm"))
    walks = np.array([np.linalg.matrix_power(links + links.T, k)[start] > 0 for k in range(24)])
    order = np.where(walks.any(axis=0), walks.argmax(axis=0), -1)
    np.testing.assert_array_equal(table["order"].fillna(-1), order)


def test_sign_disagreement_matches_dense_algebra(case):
    S, P = dense(case)
    pairs = ~np.eye(len(S), dtype=bool)
    marginal, partial = (S / np.diag(S))[pairs], (-P / np.diag(P))[pairs]
    zero = np.minimum(abs(marginal), abs(partial)) <= 1e-10
    expected = {
        "share": np.mean(~zero & (marginal * partial < 0)),
        "se": 0,
        "share_zero": zero.mean(),
    }
    assert sz.sign_disagreement(case.model, case.idata).to_dict() == pytest.approx(expected)


def test_given_values_stand_in_for_a_fit(case):
    values = {name: x for name, x in case.typical().items() if np.ndim(x) == 0}
    if "neighbors" in values:
        values["neighbors"] = int(values["neighbors"])
    pd.testing.assert_frame_equal(
        sz.correlations(case.model, values, "p1"), sz.correlations(case.model, case.idata, "p1")
    )


def test_on_a_lattice_sar_disagrees_at_second_order_and_car_never():
    row, column = np.divmod(np.arange(36), 6)
    steps = abs(row[:, None] - row) + abs(column[:, None] - column)
    result = sz.sign_disagreement(lattice(sz.sar, 6), {"rho": 0.5})
    assert result["share"] == pytest.approx((steps == 2).sum() / (36 * 35))
    assert result["share_zero"] == pytest.approx((steps > 2).sum() / (36 * 35))
    assert sz.sign_disagreement(lattice(sz.wcar, 6), {"rho": 0.5})["share"] == 0


def test_sampled_share_is_unbiased_and_reports_its_own_variance():
    model, repeats = lattice(sz.sar, 6), 300
    exact = sz.sign_disagreement(model, {"rho": 0.5})["share"]
    runs = pd.DataFrame(
        sz.sign_disagreement(model, {"rho": 0.5}, places=20, random_seed=seed)
        for seed in range(repeats)
    )
    error = runs["share"] - exact
    for centred in (error, error**2 - runs["se"] ** 2):
        assert abs(centred.mean()) < 4 * centred.std() / np.sqrt(repeats)


def test_large_maps_list_whole_orders_and_sample_signs():
    model, centre = lattice(sz.sar, 50), 25 * 50 + 25
    table = sz.correlations(model, {"rho": 0.5}, centre)
    assert table["order"].value_counts(sort=False).tolist() == [1, *range(4, 41, 4)]
    # 841 places take more than one block of columns.
    wider = sz.correlations(model, {"rho": 0.5}, centre, max_order=20)
    pd.testing.assert_frame_equal(wider.iloc[: len(table)], table)
    assert len(wider) == 841 and (wider["marginal"] > 0).all()
    result = sz.sign_disagreement(model, {"rho": 0.5}, random_seed=1)
    second_order_pairs = 4 * 50 * 48 + 4 * 49 * 49
    assert abs(result["share"] - second_order_pairs / (2500 * 2499)) < 4 * result["se"]


@pytest.mark.parametrize(
    ("values", "place", "message"),
    [
        ({}, 0, "depend on 'rho'"),
        ({"roh": 0.5}, 0, "no parameter 'roh'"),
        ({"rho": 1.5}, 0, "between -1 and 1"),
        ({"rho": [0.1, 0.2]}, 0, "one number"),
        ({"rho": 0.5}, 99, "no place 99"),
    ],
)
def test_bad_values_are_refused(values, place, message):
    with pytest.raises(sz.errors.ModelError, match=message):
        sz.correlations(lattice(sz.sar, 3), values, place)
