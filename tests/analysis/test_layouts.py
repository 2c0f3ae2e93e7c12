"""What reads a fit of a panel, of groups or of rows in places, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import spatial_zoo as sz
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.leave_one_out.densities import conditional_log_densities
from spatial_zoo.errors import AccuracyWarning, ModelError
from tests import dense
from tests.layouts import PLACES, YEARS, N, Nested, case, label

TWO_WAY = case("sac", fixed_effects="both", groups=True, case_weights="units", island=4)
UNBALANCED = case("sdm", groups=True, absent=(3, 20))
DYNAMIC = case("sdm", fixed_effects="area", dynamic=True)
COUNTS = case("sar", likelihood="poisson", groups=True)
ROWS = case("sdem", Nested, groups=True, case_weights="units")
ROW_COUNTS = case("wcar", Nested, likelihood="poisson", absent=(1,))
STATIC = [
    TWO_WAY,
    UNBALANCED,
    case("mess", fixed_effects="time"),
    case("wcar", fixed_effects="time"),
    *(
        pytest.param(case(name, fixed_effects=effects), marks=pytest.mark.slow)
        for name in ("slx", "sar", "sem", "mess_durbin", "mess_error", "acar", "bym2", "leroux")
        for effects in ("area", "time", "both")
    ),
]


def each(*layouts):
    return pytest.mark.parametrize("layout", layouts, ids=label)


def flat(array):
    """Return a panel's result with its rows along the last axis, without those that it lacks."""
    values = array.transpose(..., "time", "area").to_numpy()[0]
    values = values.reshape(*values.shape[:-2], -1)
    return values[..., ~np.isnan(values.reshape(-1, values.shape[-1])[0])]


def conditionals(layout, points):
    draws = Draws.of(layout.model, layout.draws(points))
    return np.vstack([values for _, values in conditional_log_densities(draws)])


def given_the_rest(precision, r):
    h = np.diag(precision)
    return stats.norm.logpdf((precision @ r)[h > 1e-9] / h[h > 1e-9], 0, h[h > 1e-9] ** -0.5)


def without_own_group(layout, p, precision, r):
    """Return each row's entries of P and P r, for P and r without its own group's intercept."""
    L, h, g = layout.filters(p)[0], [], []
    for row, level in enumerate(layout.rows.g):
        spread = np.linalg.solve(L, (layout.rows.g == level).to_numpy() * 1.0)
        pulled = precision @ spread
        P = precision - np.outer(pulled, pulled) / (spread @ pulled + p["1|g_sigma"] ** -2)
        h.append(P[row, row])
        g.append(P[row] @ (r + spread * p["1|g"][level]))
    return np.array([h, g])


def of_contrasts(layout, p):
    """Return the mean and covariance of F'y."""
    (L, M), F = layout.filters(p), layout.contrasts
    root = F.T @ np.linalg.inv(M @ L) * p["sigma"]
    return F.T @ np.linalg.solve(L, layout.mean(p)), root @ root.T


def moran_of(W, x, periods):
    z = x - pd.Series(x).groupby(np.asarray(periods)).transform("mean").to_numpy()
    return len(z) / W.sum() * (z @ W @ z) / (z @ z)


@each(*STATIC, DYNAMIC, COUNTS)
def test_residuals_and_their_autocorrelation(layout):
    points, years = layout.points(), layout.rows.year.to_numpy()
    draws, both = layout.draws(points), []
    for p in points:
        (L, M), u = layout.filters(p), layout.errors(p)
        both.append([np.linalg.solve(L, u), M @ u])
    table = sz.residuals(layout.model, draws)
    assert table.index.tolist() == list(zip(layout.rows.place, years, strict=True))
    assert_allclose(table.T, np.mean(both, axis=0), atol=1e-6)

    expected = [[moran_of(layout.W, x, years) for x in pair] for pair in both]
    for weights in (None, layout.A) if layout.name not in dense.CARS else (layout.A,):
        observed = sz.moran(layout.model, draws, weights).observed
        assert_allclose(observed[:, 0].T, expected, atol=1e-6)
    last = years == YEARS[-1]
    observed = sz.moran(layout.model, draws, layout.A, by_period=True).observed.sel(time=YEARS[-1])
    expected = [[moran_of(layout.periods[-1].W, x[last], years[last]) for x in xs] for xs in both]
    assert_allclose(observed[:, 0].T, expected, atol=1e-6)


def test_replicates_lose_their_fixed_effects():
    layout, count = TWO_WAY, 2_000
    (p,), D = layout.points(1), layout.dummies
    replicated = sz.moran(layout.model, layout.draws([p]), draws=count, random_seed=0).replicated
    (L, M), W = layout.filters(p), layout.W
    e = np.random.default_rng(1).standard_normal((len(L), count))
    e -= M @ D @ np.linalg.lstsq(M @ D, e)[0]
    for ours, x in zip(replicated[:, 0], (np.linalg.solve(M @ L, e), e), strict=True):
        z = x.reshape(len(YEARS), N, -1)
        z = (z - z.mean(axis=1, keepdims=True)).reshape(x.shape)
        theirs = len(W) / W.sum() * (z * (W @ z)).sum(axis=0) / (z * z).sum(axis=0)
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@each(*STATIC, DYNAMIC)
def test_the_mean_has_the_effects(layout):
    (p,) = layout.points(1)
    expected = layout.y - np.linalg.solve(layout.filters(p)[0], layout.errors(p))
    assert_allclose(flat(sz.fitted(layout.model, layout.draws([p])))[0], expected, atol=1e-7)


def test_exceedance_has_the_uncertainty_of_the_fixed_effects():
    layout, count = TWO_WAY, 4_000
    (p,), D = layout.points(1), layout.dummies
    L, M = layout.filters(p)
    spread = np.linalg.solve(L, D)
    sd = p["sigma"] * np.sqrt(np.diag(spread @ np.linalg.inv(D.T @ M.T @ M @ D) @ spread.T))
    expected = stats.norm.sf(7, layout.y - np.linalg.solve(L, layout.errors(p)), sd)
    found = sz.exceedance(layout.model, layout.draws([p] * count), 7)
    assert (
        abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / count) + 1 / count
    ).all()


@each(*STATIC)
def test_each_row_given_the_others(layout):
    points, F, expected = layout.points(), layout.contrasts, []
    for p in points:
        mean, covariance = of_contrasts(layout, p)
        precision, r = F @ np.linalg.inv(covariance) @ F.T, layout.y - F @ mean
        if layout.groups:
            h, g = without_own_group(layout, p, precision, r)[:, np.diag(precision) > 1e-9]
            expected.append(stats.norm.logpdf(g / h, 0, h**-0.5))
        else:
            expected.append(given_the_rest(precision, r))
    assert_allclose(conditionals(layout, points), expected, atol=1e-6)


@each(TWO_WAY, UNBALANCED, DYNAMIC)
def test_criteria(layout):
    points = layout.points(5)
    draws, y = layout.draws(points * 10), layout.contrasts.T @ layout.y
    logs = [stats.multivariate_normal(*of_contrasts(layout, p)).logpdf(y) for p in points]
    if layout is DYNAMIC:
        with pytest.raises(ModelError, match="covariate of the next period"):
            sz.loo(layout.model, draws)
        with pytest.warns(AccuracyWarning, match="log_cpo is NaN"):
            criteria = sz.information_criteria(layout.model, draws)
        assert np.isnan(criteria["log_cpo"])
    else:
        criteria = sz.information_criteria(layout.model, draws)
        inverse = special.logsumexp(-conditionals(layout, points), axis=0)
        assert criteria["log_cpo"] == pytest.approx((np.log(5) - inverse).sum())
    assert criteria["mean_deviance"] == pytest.approx(-2 * np.mean(logs))


def poisson_over_normal(y, shift, mean, sd):
    x = np.linspace(-12, 12, 4001)
    each = stats.poisson.pmf(y, np.exp(shift + mean + sd * x)) * stats.norm.pdf(x)
    return np.log(integrate.trapezoid(each, x))


def test_counts_in_a_panel_with_groups():
    (p,) = points = COUNTS.points(1)
    L, M = COUNTS.filters(p)
    P = L.T @ M.T @ M @ L / p["sigma"] ** 2
    h, g = without_own_group(COUNTS, p, P, p["field"] - np.linalg.solve(L, COUNTS.mean(p)))
    expected = list(map(poisson_over_normal, COUNTS.y, 0 * h, p["field"] - g / h, h**-0.5))
    assert_allclose(conditionals(COUNTS, points)[0], expected, atol=1e-3)
    assert_allclose(flat(sz.fitted(COUNTS.model, COUNTS.draws(points)))[0], np.exp(p["field"]))


def test_student_t_in_an_unbalanced_panel_with_groups():
    layout, count = case("sar", likelihood="student_t", nu=5, groups=True, absent=(3,)), 2_000
    (p,) = layout.points(1)
    draws, e = layout.draws([p] * count), layout.errors(p) / p["sigma"]
    w = 1 / flat(sz.outlier_variances(layout.model, draws, random_seed=0))
    assert_allclose(w.mean(axis=0) * (5 + e**2), 6, atol=4 * np.sqrt(12 / count))

    moves, L = np.linspace(-60, 60, 2401), layout.filters(p)[0]
    joint = stats.t.logpdf(e[:, None] + np.outer(L[:, 5], moves) / p["sigma"], 5).sum(axis=0)
    inverse = integrate.trapezoid(np.exp(joint - stats.t.logpdf(e, 5).sum()), moves)
    ours = np.exp(-conditionals(layout, [p] * count)[:, 5])
    assert ours.mean() == pytest.approx(inverse, abs=4 * ours.std() / count**0.5)


@each(ROWS, case("bym2", Nested, absent=(1,)), case("icar", Nested, island=4, absent=(1,)))
def test_normal_rows_given_the_other_places_and_rows(layout):
    points, codes, expected = layout.points(2), layout.codes, []
    weights = layout.data.units.to_numpy() if layout is ROWS else np.ones(len(codes))
    for p in points:
        C, u = layout.covariance(p), p["field"]
        Q, r = np.linalg.pinv(C, 1e-10, hermitian=True), layout.y - layout.mean(p) - u[codes]
        # The direction nearest to a place's own in which the field is free.
        for i, move in enumerate((C @ Q)[codes]):
            noise = np.diag(p["sigma_row"] ** 2 / weights)
            variance = 1 / (move @ Q @ move)
            mean = -variance * (move @ Q @ u) * move[codes]
            P = np.linalg.inv(noise + variance * np.outer(move[codes], move[codes]))
            expected.append(given_the_rest(P, r - mean)[i])
    assert_allclose(conditionals(layout, points).ravel(), expected, atol=1e-6)


def test_counts_in_places_are_given_the_field_unless_alone():
    layout = ROW_COUNTS
    (p,) = points = layout.points(1)
    Q, u, trend = np.linalg.inv(layout.covariance(p)), p["field"], layout.mean(p)
    expected = stats.poisson.logpmf(layout.y, np.exp(trend + u[layout.codes]))
    for i in (0, 1):
        mean = u[i] - Q[i] @ u / Q[i, i]
        expected[i] = poisson_over_normal(layout.y[i], trend[i], mean, Q[i, i] ** -0.5)
    assert_allclose(conditionals(layout, points)[0], expected, atol=1e-3)


@each(ROWS, ROW_COUNTS)
def test_rows_in_places(layout):
    points, model, codes = layout.points(), layout.model, layout.codes
    draws = layout.draws(points)
    both = [[p["field"], layout.filters(p)[1] @ p["field"]] for p in points]
    table = sz.residuals(model, draws)
    assert table.index.tolist() == PLACES.index.tolist()
    assert_allclose(table.T, np.mean(both, axis=0), atol=1e-6)
    expected = [[moran_of(layout.W, x, np.zeros(N)) for x in pair] for pair in both]
    assert_allclose(sz.moran(model, draws, layout.A).observed[:, 0].T, expected, atol=1e-6)

    linear = np.array([layout.mean(p) + p["field"][codes] for p in points])
    means = sz.fitted(model, draws)
    assert means.row.to_numpy().tolist() == layout.data.index.tolist()
    assert_allclose(means[0], np.exp(linear) if layout.counts else linear)

    p, slope = points[0], np.exp(linear[0]) if layout.counts else 1
    theta = p["beta"][3] if layout is ROWS else 0
    change = (p["beta"][1] * np.eye(N) + theta * layout.W)[codes] * np.c_[slope]
    first = {"chain": 0, "draw": 0, "coef": "a"}
    effects = sz.impacts(model, draws, scale="response", by_place=True)
    assert_allclose(effects.total.sel(first), change.sum(axis=1), 1e-6)
    assert_allclose(effects.direct.sel(first), change[np.arange(len(codes)), codes], 1e-6)
    assert sz.impacts_summary(effects).index.names == ["coef", "effect", "row"]
    spread = sz.spillover(model, draws, "p3", "a", scale="response")
    assert_allclose(spread[0, 0], change[:, 3], 1e-6)
    S = layout.covariance(p)
    found = sz.correlations(model, {"rho": p["rho"]}, "p3").marginal[PLACES.index]
    assert_allclose(found, S[3] / np.sqrt(S[3, 3] * np.diag(S)))


def test_impacts_are_averaged_over_the_rows_in_places():
    layout = case("sdem", Nested, island=7)
    (p,) = points = layout.points(1)
    draws, linked = layout.draws(points), (layout.codes != 7).mean()
    for effects in sz.impacts(layout.model, draws), sz.impacts_by_order(layout.model, draws):
        total = effects.total.sel(coef="a").sum().item()
        assert total == pytest.approx(p["beta"][1] + linked * p["beta"][3])


@each(TWO_WAY, UNBALANCED, DYNAMIC, COUNTS)
def test_impacts_and_correlations_within_a_period(layout):
    (p,) = points = layout.points(1)
    model, draws, (L, M) = layout.model, layout.draws(points), layout.filters(p)
    beta = dict(zip(model.coords["coef"], p["beta"], strict=True))
    link = np.linalg.solve(L, beta["a"] * np.eye(len(L)) + beta.get("W_a", 0) * layout.W)
    for effects in sz.impacts(model, draws), sz.impacts_by_order(model, draws, 60).sum("order"):
        assert effects.coef.to_numpy().tolist() == ["a", "b"]
        assert effects.direct[0, 0, 0] == pytest.approx(np.diag(link).mean())
        assert effects.total[0, 0, 0] == pytest.approx(link.sum(axis=1).mean())
    change = link * np.exp(p["field"])[:, None] if layout.counts else link
    effects = sz.impacts(model, draws, scale="response", by_place=True)
    assert_allclose(flat(effects.direct)[0, 0], np.diag(change), 1e-6)
    assert_allclose(flat(effects.total)[0, 0], change.sum(axis=1), 1e-6)
    summary = sz.impacts_summary(effects).loc[("a", "total")].dropna(how="all")
    assert_allclose(summary["mean"], change.sum(axis=1), 1e-6)

    P = L.T @ M.T @ M @ L
    S = np.linalg.inv(P)
    for period, year in (None, 2003), (2002, 2002):
        rows = np.flatnonzero(layout.rows.year == year)
        ids, i = layout.rows.place.iloc[rows], rows[1]
        spread = sz.spillover(model, draws, "p1", "a", scale="response", period=period)
        assert spread.time == year
        assert_allclose(spread.sel(area=list(ids))[0, 0], change[rows, i], 1e-6, 1e-12)
        table = sz.correlations(model, draws, "p1", period=period).loc[ids]
        assert_allclose(table.marginal, (S[i] / np.sqrt(S[i, i] * np.diag(S)))[rows], atol=1e-9)
        differ = (S * P)[np.ix_(rows, rows)] > 1e-14
        share = sz.sign_disagreement(model, draws, period=period).share
        assert share == pytest.approx(differ[~np.eye(len(rows), dtype=bool)].mean())


def test_places_and_periods_that_are_not_there():
    model, draws = UNBALANCED.model, UNBALANCED.draws(UNBALANCED.points(1))
    with pytest.raises(ModelError, match="no row in this period"):
        sz.spillover(model, draws, "p2", "a")
    with pytest.raises(ModelError, match="an id from the column 'place'"):
        sz.correlations(model, draws, ("p1", 2001))
    with pytest.raises(ModelError, match="period=1999 is not one of the periods"):
        sz.spillover(model, draws, "p1", "a", period=1999)
    with pytest.raises(ModelError, match="period= belongs to a panel"):
        sz.correlations(ROWS.model, {"rho": 0.3}, "p1", period=2001)
    with pytest.raises(ModelError, match="by_period=True needs a panel"):
        sz.moran(ROWS.model, ROWS.draws(ROWS.points()), by_period=True)
    with pytest.raises(ModelError, match="smoother than the field"):
        sz.moran(ROWS.model, ROWS.draws(ROWS.points(1)))
