import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.interrupts import raise_if_interrupt, stopping_on_interrupt
from spatial_zoo.linalg import jit
from spatial_zoo.selection import assessment, evidence
from tests import dense

DATA = dense.places()
A = dense.adjacency(DATA)


@pytest.fixture(autouse=True)
def _pythons_own_handler():
    """A process that was started in the background inherits an ignored Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def wrapped_interrupt(*args, **options):
    """Fail as a numba function does when Ctrl-C arrives while it returns."""
    inner = SystemError("returned a result with an exception set")
    inner.__cause__ = KeyboardInterrupt()
    raise SystemError("returned a result with an exception set") from inner


def swallowing_ctrl_c(function):
    """Press Ctrl-C and go on, as a sampler does."""

    def call(*args, **options):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return function(*args, **options)

    return call


def rivals():
    return {name: getattr(sz, name)(dense.FORMULA, DATA, A) for name in ("sar", "sem")}


def test_a_kernel_gives_the_interrupt_back_as_it_was(monkeypatch):
    monkeypatch.setattr(jit, "compiled", lambda function: function)
    with pytest.raises(KeyboardInterrupt):
        jit.compiled_on_use(wrapped_interrupt)(np.ones(3))


def test_an_error_that_merely_follows_an_interrupt_stays_an_error():
    error = SystemError()
    error.__context__, error.__cause__ = KeyboardInterrupt(), error
    with pytest.raises(SystemError), stopping_on_interrupt():
        raise_if_interrupt(error)
        raise error


@pytest.mark.parametrize("pool", [nullcontext, ThreadPoolExecutor])
def test_a_wrapped_interrupt_is_no_models_failure(monkeypatch, pool):
    monkeypatch.setattr(assessment, "marginal_likelihood", wrapped_interrupt)
    with pool() as executor, pytest.raises(KeyboardInterrupt):
        sz.compare(rivals(), executor=executor)


@pytest.mark.parametrize("then", [sz.marginal_likelihood, lambda *_, **__: 1 / 0])
def test_a_swallowed_interrupt_still_stops_a_comparison(monkeypatch, then):
    monkeypatch.setattr(assessment, "marginal_likelihood", swallowing_ctrl_c(then))
    with pytest.raises(KeyboardInterrupt):
        sz.compare(rivals())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_bridge_sampling_does_not_go_on_with_an_interrupted_fit(monkeypatch):
    monkeypatch.setattr(evidence, "fit", swallowing_ctrl_c(sz.fit))
    with pytest.raises(KeyboardInterrupt):
        sz.marginal_likelihood(rivals()["sar"], "bridge")


def test_a_programs_own_handler_is_kept():
    received = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    with stopping_on_interrupt():
        signal.raise_signal(signal.SIGINT)
    assert received == [signal.SIGINT]


def test_a_wrapped_interrupt_is_no_damaged_file(monkeypatch, tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(pd, "read_parquet", wrapped_interrupt)
    with pytest.raises(KeyboardInterrupt):
        sz.read_data(tmp_path / "data.parquet")
