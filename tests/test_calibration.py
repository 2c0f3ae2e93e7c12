"""A small version of `make calibrate`."""

import numpy as np
import pytest

from tests import calibration, choices

THRESHOLD = 1 / calibration.ONCE_IN / 60


@pytest.mark.parametrize(
    ("case", "replicates"),
    [
        ("mess_error", 100),
        ("sdm", 100),
        ("sac", 60),
        ("wcar", 100),
        ("learned mess", 50),
        ("adaptive sdem", 100),
        pytest.param("fast poisson wcar", 50, marks=pytest.mark.slow),
    ],
)
def test_ranks_are_uniform(case, replicates):
    assert calibration.p_values(case, replicates, seed=0).min() > THRESHOLD


def test_the_check_notices_a_wrong_posterior(monkeypatch):
    field = calibration.field
    monkeypatch.setattr(calibration, "field", lambda *args: 1.3 * field(*args))
    assert calibration.p_values("linear", 100, seed=0).min() < THRESHOLD


@pytest.mark.parametrize("adaptive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_model_probabilities_are_calibrated(adaptive):
    table = calibration.model_probabilities(120, seed=0, adaptive=adaptive)
    assert np.all(table.p_value > THRESHOLD)


def test_the_adaptive_prior_finds_bostons_durbin_terms_and_the_default_does_not():
    table = choices.table(10, seed=0, sources=["Boston"], names=("sar", "sdm"))
    assert choices.acceptable(table)
    assert table.loc[("Boston", "sdm"), ("default", "wins")] < 0.5
