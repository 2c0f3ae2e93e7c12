"""NUTS compiles once for a structure, and its results are those of `pm.sample`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.nuts import engine
from spatial_zoo.ops import callbacks
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import assert_same_posterior

BRIEF = {"draws": 5, "chains": 2, "tune": 5, "random_seed": 0, "progressbar": False}


def model_of(n, seed=0):
    data = dense.places(n, seed)
    # test_nuts.py compiles this structure too.
    return sz.wcar(dense.FORMULA, data, dense.adjacency(data), priors="jeffreys")


def in_new_process(code):
    root = Path(__file__).resolve().parents[2]
    return subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).strip()


def refuse(*args, **options):
    raise InterruptedError


@pytest.fixture
def without_nutpies_compiler(monkeypatch):
    monkeypatch.setattr(nutpie, "compile_pymc_model", refuse)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SamplingWarning")
def test_other_data_reuse_the_machine_code_and_get_their_own_posterior(
    monkeypatch, without_nutpies_compiler
):
    sz.fit(model_of(24), method="nuts", **BRIEF)
    monkeypatch.setattr(callbacks, "_load_or_compile", refuse)
    model = model_of(150, seed=1)
    exact, sampled = (sz.fit(model, method=method, random_seed=0) for method in ("exact", "nuts"))
    assert_same_posterior(exact, sampled, exact.posterior)
    assert nutpie.compile_pymc_model is refuse


def test_options_and_ops_that_need_nutpies_compiler_get_it(without_nutpies_compiler):
    with pytest.raises(InterruptedError):
        sz.fit(model_of(24), method="nuts", compile_kwargs={"freeze_model": True}, **BRIEF)
    with model_of(24) as model:
        pm.Deterministic("twice", wrap_py([pt.dscalar], [pt.dscalar])(np.negative)(model["rho"]))
    with pytest.raises(InterruptedError):
        sz.fit(model, **BRIEF)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SamplingWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"discard_tuned_samples": False, "idata_kwargs": {"include_transformed": True}},
        {"var_names": ["rho", "scaled"], "initvals": {"rho": 0.5}},
    ],
)
def test_the_result_is_that_of_pm_sample(options, monkeypatch):
    with model_of(24) as model:
        pm.Deterministic("scaled", model["beta"][:, None] * pm.Data("factors", [2.0, 3.0]))
    expected = pm.sample(model=model, target_accept=0.9, **BRIEF | options)
    monkeypatch.setattr(nutpie, "compile_pymc_model", refuse)
    got = sz.fit(model, **BRIEF | options)
    assert got.groups == expected.groups
    for name, group in expected.children.items():
        assert set(got[name].variables) == set(group.variables)
        assert set(got[name].attrs) >= set(group.attrs)
    for name, values in expected.posterior.items():
        assert got.posterior[name].dims == values.dims
        np.testing.assert_allclose(got.posterior[name], values, rtol=1e-6)


@pytest.mark.slow
def test_a_new_process_loads_the_machine_code():
    sz.fit(model_of(24), method="nuts", **BRIEF)
    code = """
from tests.inference.test_compiling import *
nutpie.compile_pymc_model = callbacks._compile_graph = refuse
print(sz.fit(model_of(40, 2), method="nuts", **BRIEF).posterior.rho.shape)
"""
    assert in_new_process(code) == "(2, 5)"


def test_the_factories_and_fit_import_neither_jax_nor_nutpie():
    code = "import sys; from spatial_zoo import fit, sar; print({'jax', 'nutpie'} & {*sys.modules})"
    assert in_new_process(code) == "set()"


def test_jax_samplers_are_refused_with_a_reason(monkeypatch):
    learned = sz.mess(
        dense.FORMULA, dense.places(), LearnedKNN([2, 3]), coordinates=("east", "north")
    )
    with pytest.raises(ModelError, match="discrete 'neighbors'.*one number of neighbours"):
        sz.fit(learned, method="nuts", nuts_sampler="numpyro")
    monkeypatch.setattr(engine, "find_spec", lambda name: None)
    with pytest.raises(ModelError, match=r"pip install 'spatial_zoo\[jax\]'"):
        sz.fit(model_of(24), method="nuts", nuts_sampler="numpyro")
