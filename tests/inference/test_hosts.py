"""Unusual settings, ids and hosts, and our models in PyMC's and ArviZ's own functions."""

import multiprocessing
import os
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import AccuracyWarning, DataWarning, ModelError
from spatial_zoo.ops import kernels
from tests import dense
from tests.checks import assert_same_posterior
from tests.releases.interface import BRIEF_CHAIN

DATA = dense.places()
A = dense.adjacency(DATA)
INDEXES = {
    "two levels": pd.MultiIndex.from_product([["x", "y"], range(12)]),
    "mixed": pd.Index([*range(12), *"abcdefghijkl"]),
    "intervals": pd.interval_range(0, 24),
    "months": pd.period_range("2020", periods=24, freq="M"),
    "zoned times": pd.date_range("2020", periods=24, tz="CET"),
    "unsigned": pd.Index(2**63 + np.arange(24, dtype="uint64")),
    "objects": pd.Index([uuid.UUID(int=i) for i in range(24)]),
}


@pytest.fixture
def sent(monkeypatch):
    """What `fit` hands to `pm.sample` for some options."""

    def sample(*args, **options):
        raise InterruptedError(options)

    def send(**options):
        with pytest.raises(InterruptedError) as stop:
            sz.fit(sz.sar(dense.FORMULA, DATA, A), method="nuts", **options)
        return stop.value.args[0]

    monkeypatch.setattr(pm, "sample", sample)
    return send


def test_sampler_options_keep_our_other_defaults(sent):
    given = {"max_treedepth": 12}
    assert sent(nuts=given)["target_accept"] == sent()["target_accept"] == 0.9
    assert "target_accept" not in sent(nuts={"target_accept": 0.7})
    assert sent(nuts=given)["nuts"] is not given


def test_chains_use_every_core_unless_the_user_says(sent, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(6), raising=False)
    assert [sent(chains=chains)["cores"] for chains in (2, 4, 8)] == [2, 4, 6]
    assert sent(cores=3)["cores"] == 3


def test_a_worker_that_may_have_no_children_uses_one_process(sent, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert sent()["cores"] == 1


@pytest.mark.parametrize("kind", INDEXES)
def test_a_sampler_gets_plain_ids_and_the_user_gets_their_own(kind):
    index = INDEXES[kind]
    data = DATA.assign(y=DATA.y.mask(DATA.index == "p3")).set_axis(index)
    model = sz.linear("y ~ a", data, missing="impute")
    assert {type(place) for place in model.coords["area"]} == {str}
    idata = sz.fit(model, 2, 1, random_seed=0, **BRIEF_CHAIN)
    assert list(idata.posterior.indexes["area_missing"]) == [index[3]]
    assert sz.residuals(model, idata).index.equals(index)


@pytest.mark.slow
def test_nuts_runs_under_single_precision_with_unusual_ids():
    data = DATA.set_axis(INDEXES["two levels"])
    with pytensor.config.change_flags(floatX="float32"):
        model = sz.linear("y ~ a", data, priors={"sigma": pm.Exponential.dist(1)})
        exact, sampled = sz.fit(model, random_seed=0), sz.fit(model, method="nuts", random_seed=0)
        assert pytensor.config.floatX == "float32"
    assert_same_posterior(exact, sampled, ["beta", "sigma"])


def test_threads_leave_pytensors_settings_alone():
    def work(_):
        priors = {"rho": pm.Normal.dist(0, 0.3)}
        return sz.marginal_likelihood(sz.sar("y ~ a", DATA, A, priors=priors), "quadrature")

    before = pytensor.config.mode, pytensor.config.traceback__limit
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, range(12)))) == 1
    assert (pytensor.config.mode, pytensor.config.traceback__limit) == before


def test_a_factory_can_still_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(sz.sar)) is sz.sar


def test_kernels_compile_where_numba_has_nowhere_to_cache():
    scope = {}
    exec("def double(x): return 2 * x", scope)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(scope["double"], cache=True)
    assert kernels.compiled(scope["double"])(4) == 8


def test_smc_is_refused_where_it_would_be_wrong():
    model = sz.linear("y ~ a", DATA.assign(y=DATA.y.mask(DATA.index == "p3")), missing="impute")
    with pytest.raises(ModelError, match="sample_smc.*sz.marginal_likelihood"):
        pm.sample_smc(10, chains=1, cores=1, model=model, compile_kwargs={"mode": "FAST_COMPILE"})


def test_pymcs_log_likelihood_says_that_it_is_not_pointwise():
    model = sz.sar("y ~ a", DATA, A)
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pytest.warns(AccuracyWarning, match="single observation. Use sz.loo"):
        pm.compute_log_likelihood(sz.fit(model, 2), **options)


@pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")
def test_loo_warns_of_the_same_places_in_a_second_order():
    def score(data):
        model = sz.linear("y ~ a", data.rename(index=lambda place: f"order {place}"))
        return sz.loo(model, sz.fit(model, 100, random_seed=0))

    assert score(DATA).elpd == score(DATA).elpd
    with pytest.warns(DataWarning, match="another order.*az.compare"):
        score(DATA[::-1])


def test_a_second_fit_repeats_the_warning_of_the_first():
    model = sz.sar(
        "y ~ a",
        DATA,
        A,
        priors={
            "sigma": pm.Mixture.dist(
                [0.5, 0.5], [pm.LogNormal.dist(0, 1e-4), pm.LogNormal.dist(0, 1)]
            )
        },
    )
    for _ in range(2):
        with pytest.warns(AccuracyWarning, match="too narrow"):
            sz.fit(model, 5)
