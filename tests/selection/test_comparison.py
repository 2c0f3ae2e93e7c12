import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, ComparisonWarning, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import assert_mean, assert_within_error, flat
from tests.dense import FORMULA, Dense

DATA = dense.places()
A = dense.adjacency(DATA)
KNN = dense.adjacency(DATA, symmetric=False)
XY = ("east", "north")


def zoo():
    return {
        "sar": sz.sar(FORMULA, DATA, A, priors={"rho": pm.Normal.dist(0, 0.5)}),
        "sdem": sz.sdem(FORMULA, DATA, KNN),
        "wcar": sz.wcar("y ~ a", DATA, A),
        "learned": sz.mess(FORMULA, DATA, LearnedKNN((2, 4)), coordinates=XY),
    }


def failing():
    """A model whose rho runs off, to shrink y to the size that the prior on sigma demands."""
    priors = {"sigma": pm.Uniform.dist(1e-40, 1e-39)}
    return sz.mess(
        FORMULA, DATA, A + 50 * np.eye(24), priors=priors | {"rho": pm.Cauchy.dist(0, 1)}
    )


def test_probabilities_follow_the_evidence_and_the_prior():
    truths = {
        "sar": Dense("sar", DATA, A),
        "sdem": Dense("sdem", DATA, KNN),
        "slx": Dense("slx", DATA, A),
    }
    models = {name: truth.build() for name, truth in truths.items()}
    models["sar"] = sz.sar(FORMULA, DATA[::-1], A[::-1, ::-1])
    prior = {"slx": 8, "sar": 1, "sdem": 3}
    table = sz.compare(models, prior, random_seed=0)
    assert list(table.columns) == ["probability", "log_marginal_likelihood", "mcse"]
    assert table.probability.is_monotonic_decreasing
    expected = [truths[name].evidence(nodes=150)[0] for name in table.index]
    assert_within_error(table.log_marginal_likelihood - expected, np.hypot(table.mcse, 1e-5))
    scores = table.log_marginal_likelihood + np.log(pd.Series(prior)[table.index])
    np.testing.assert_allclose(table.probability, special.softmax(scores))
    assert table.equals(sz.compare(models, [1, 3, 8], random_seed=0))


@pytest.mark.parametrize("case", ["inside", "at the bound", "two parameters"])
def test_the_reported_error_matches_the_spread_over_seeds(case):
    if case == "at the bound":
        data = DATA.assign(y=DATA.y + 3 * DATA.east)
        model = sz.wcar(FORMULA, data, dense.adjacency(data), priors="jeffreys")
        counts = np.histogram(flat(sz.fit(model, random_seed=0).posterior.rho), 200, (0, 1))[0]
        assert counts.argmax() == 199
    else:
        model = (sz.sar if case == "inside" else sz.sac)(FORMULA, DATA, A)
    results = [sz.marginal_likelihood(model, random_seed=seed) for seed in range(300)]
    exact = sz.marginal_likelihood(model, "quadrature").log_value
    z = np.array([(result.log_value - exact) / result.mcse for result in results])
    assert max(result.mcse for result in results) <= 0.01
    assert_mean(z, 0)
    assert stats.chi2(300).ppf(2.5e-5) < z @ z < stats.chi2(300).isf(2.5e-5)


def test_comparisons_that_mean_nothing_are_refused():
    flat_sar, censored = (
        sz.sar(FORMULA, DATA, A, priors="flat"),
        DATA.assign(y=DATA.y[1:], low=1, lower=0),
    )
    cases = [
        (
            sz.sar(FORMULA, DATA, A),
            sz.sar("log(y) ~ a", DATA, A),
            r"different responses \(y and log",
        ),
        (
            sz.sar(FORMULA, DATA, A),
            sz.sar(FORMULA, DATA[1:], A[1:, 1:]),
            "only one of them has 'p0'",
        ),
        (flat_sar, sz.sar(FORMULA, DATA, A), "arbitrary constant"),
        (flat_sar, sz.sar(FORMULA, DATA, A, priors="jeffreys"), "arbitrary constant"),
        (flat_sar, sz.sdm(FORMULA, DATA, A, priors="flat"), "different columns"),
        (
            flat_sar,
            sz.sar(FORMULA, DATA.assign(a=2 * DATA.a), A, priors="flat"),
            "different columns",
        ),
        (*(sz.sdm(FORMULA, DATA, W, priors="flat") for W in (A, KNN)), "different columns"),
        (
            *(sz.sar(FORMULA, censored, A, censored=(c, None)) for c in ("low", "lower")),
            "different responses",
        ),
        (flat_sar, sz.sar(FORMULA, DATA, A, priors={"beta": pm.Flat.dist()}), "improper"),
        (
            *(sz.sar(FORMULA, DATA.round(), A, likelihood=name) for name in ("normal", "poisson")),
            "a probability and the other a density",
        ),
    ]
    for one, other, message in cases:
        with pytest.raises(ComparisonError, match=message):
            sz.compare({"one": one, "other": other})
    assert (
        len(sz.compare({"sar": flat_sar, "sem": sz.sem("y ~ b + a", DATA, KNN, priors="flat")}))
        == 2
    )
    for prior in ({"typo": 1}, [1, 1], [-1]):
        with pytest.raises(ComparisonError, match="prior_probabilities"):
            sz.compare({"sar": flat_sar}, prior)
    with pytest.raises(ModelError, match="Did you mean 'quadrature'"):
        sz.marginal_likelihood(flat_sar, "quadratur")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_criteria_appear_as_further_columns():
    model = sz.sar(FORMULA, DATA, A)
    row = sz.compare({"sar": model}, criteria=True, random_seed=0).iloc[0]
    others = pd.DataFrame(
        [sz.information_criteria(model, sz.fit(model, random_seed=s)) for s in range(30)]
    )
    for column in ("dic", "p_d", "log_cpo"):
        assert (
            abs(row[column] - others[column].mean()) < stats.t(29).isf(1e-5) * others[column].std()
        )
    assert row["log_cpo"] - 1 < row["elpd_loo"] < row["log_cpo"] + 1


def test_a_failing_model_is_named_and_the_others_survive():
    with pytest.warns(ComparisonWarning, match="Model 'bad' failed"):
        table = sz.compare(zoo() | {"bad": failing()}, random_seed=0)
    assert (table.index[-1], list(table.attrs["failed"])) == ("bad", ["bad"])
    pd.testing.assert_frame_equal(table[:-1], sz.compare(zoo(), random_seed=0))


def test_a_thread_pool_gives_the_serial_table():
    with ThreadPoolExecutor(2) as pool:
        table = sz.compare(zoo(), executor=pool, random_seed=3)
    pd.testing.assert_frame_equal(table, sz.compare(zoo(), random_seed=3), rtol=1e-10)


def test_a_broken_process_pool_loses_nothing():
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=os._exit, initargs=(1,)) as pool:
        table = sz.compare(zoo(), executor=pool, random_seed=3)
    pd.testing.assert_frame_equal(table, sz.compare(zoo(), random_seed=3), rtol=1e-10)


@pytest.mark.slow
def test_dask_gives_the_serial_table_despite_a_killed_worker_and_a_failing_model(tmp_path):
    from distributed import Client, LocalCluster

    marker = tmp_path / "killed"

    def die_once(function, *args):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return function(*args)
        os.kill(os.getpid(), 9)

    models = zoo() | {"bad": failing()}
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        submit = executor.submit
        executor.submit = lambda *args: submit(die_once, *args)
        with pytest.warns(ComparisonWarning, match="Model 'bad' failed"):
            table = sz.compare(models, executor=executor, random_seed=3)
    assert marker.exists()
    with pytest.warns(ComparisonWarning):
        pd.testing.assert_frame_equal(table, sz.compare(models, random_seed=3), rtol=1e-10)


def test_averages_mix_draws_by_probability_with_zero_for_absent_covariates():
    models = {"both": sz.sar(FORMULA, DATA, A), "one": sz.sem("y ~ a", DATA, A)}
    effects = {
        name: sz.impacts(model, sz.fit(model, random_seed=0)) for name, model in models.items()
    }
    table = pd.DataFrame({"probability": [0.7, 0.2999, 0.0001]}, ["one", "both", "remote"])
    mixed = sz.average(table, effects, random_seed=0)
    from_both = flat(mixed.model) == "both"
    assert abs(from_both.sum() - 1200) <= 1
    np.testing.assert_array_equal(
        flat(mixed.total)[from_both], flat(effects["both"].total)[from_both]
    )
    np.testing.assert_array_equal(flat(mixed.total)[~from_both, 1], 0)
    assert sz.impacts_summary(mixed).loc[("a", "total"), "p_positive"] > 0.9

    spills = {
        name: sz.spillover(m, sz.fit(m, random_seed=0), "p1", "a") for name, m in models.items()
    }
    mixed = sz.average(table, spills | {"one": spills["one"][..., ::-1]}, random_seed=0)
    np.testing.assert_array_equal(flat(mixed)[~from_both], flat(spills["one"])[~from_both])
    with pytest.raises(ComparisonError, match="no results for 'both'"):
        sz.average(table, {"one": effects["one"]})
    with pytest.raises(ComparisonError, match="differ in kind"):
        sz.average(table, {"one": effects["one"], "both": spills["both"]})


def test_models_on_one_graph_share_its_spectrum(monkeypatch):
    from spatial_zoo.linalg import matrix

    matrix.clear_cache()
    calls, split = [], matrix.Spectrum.of
    monkeypatch.setattr(matrix.Spectrum, "of", lambda *args: calls.append(args) or split(*args))
    sz.compare({name: Dense(name, DATA, A.copy()).build() for name in dense.NAMES})
    # One for the standardised weights, which WCAR borrows, and one for the binary ones.
    assert len(calls) == 2
