"""The sweep's command: its choice of models, and what it makes of a fit that does not end well."""

import pytest

from spatial_zoo.inference.fast.result import UnsuitedError
from tests.sweep import __main__ as sweep


def test_models_are_chosen_by_number_and_by_word():
    assert [case.number for case in sweep.chosen(["7", "2-4"])] == [7, 2, 3, 4]
    assert [case.number for case in sweep.chosen(["0-9", "sparse", "probit"])] == [4]


def give_way(spec):
    raise UnsuitedError("it is too odd")


def stall(spec):
    sum(x for x in range(10**9))


def crash(spec):
    raise ZeroDivisionError


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return str(tmp_path_factory.mktemp("references"))


@pytest.mark.parametrize(
    ("engine", "outcome", "limit"),
    [(give_way, "GAVE WAY", "60"), (stall, "TOO SLOW", "0.2"), (crash, "ERROR", "60")],
)
def test_a_failed_fit_is_named_and_fails_the_sweep(
    engine, outcome, limit, cache, monkeypatch, capsys
):
    monkeypatch.setattr("spatial_zoo.inference.fast.engine.approximate", engine)
    assert sweep.main(["2", "--cache", cache, "--limit", limit]) == 1
    assert f"2 {outcome} [gnm, zero_inflated_poisson" in capsys.readouterr().out
