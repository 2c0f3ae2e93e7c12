"""A program written against any release keeps working. `interface.py` freezes one."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from spatial_zoo.builder.snapshot import spec_of
from tests.releases import interface
from tests.releases.models import EXAMPLES

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
today = cache(interface.describe)
# The readers interpolate and integrate numerically; a later method may differ by this much.
NUMERICAL_ERROR = 1e-4
# Over a latent field, `loo` does not read the saved field. It solves the model again, at nodes of
# the fast engine's own choosing, and so is held to that engine's tolerance for a log density.
INTERPOLATION_ERROR = 0.04
# These results were wrong in a release, and are tested against dense algebra instead. This `loo`
# was given each row's own intercept, which importance weights cannot undo in a small group.
CORRECTED = {"0.2.0": {"groups_sar: loo", "panel_random_sar: loo"}}
# A record has some thousands of random numbers, so that one run in a thousand fails by chance.
STANDARD_ERRORS = stats.norm.isf(1e-7)


def is_latent(where):
    """Say whether a reading is that of an example with a latent field."""
    example = EXAMPLES[where.removeprefix("/").partition(":")[0]]
    return spec_of(example.model).likelihood.latent


def changed_numbers(then, now, where):
    """List the numbers that differ by more than their numerical and Monte Carlo errors."""
    old, new = (np.array(x["values"], dtype=float) for x in (then, now))
    if old.shape != new.shape:
        return [f"{where} had {old.size} values and has {new.size}"]
    mcse = np.hypot(*(np.array(x.get("mcse", 0), dtype=float) for x in (then, now)))
    allowed = STANDARD_ERRORS * mcse + NUMERICAL_ERROR * np.maximum(1, abs(old))
    if where.endswith(": loo") and is_latent(where):
        allowed = np.maximum(allowed, INTERPOLATION_ERROR)
    same = (abs(new - old) <= allowed) | (np.isnan(old) & np.isnan(new))
    return [f"{where}[{i}] was {old[i]} and is {new[i]}" for i in np.flatnonzero(~same)]


def losses(then, now, where=""):
    """List what `now` lacks of `then`. It may hold more."""
    if isinstance(then, dict) and set(then) in ({"values"}, {"values", "mcse"}):
        return changed_numbers(then, now, where)
    if isinstance(then, dict):
        found = [f"{where}/{key} is gone" for key in then if key not in now]
        shared = [key for key in then if key in now]
        return found + [x for key in shared for x in losses(then[key], now[key], f"{where}/{key}")]
    if isinstance(then, list):
        return [f"{where}/{name} is gone" for name in then if name not in now]
    # Quadrature promises the evidence to 0.001.
    same = abs(then - now) < 1e-3 if isinstance(then, float) else then == now
    return [] if same else [f"{where} was {then!r} and is {now!r}"]


def new_requirements(then, now):
    """List the added parameters that a caller would have to give."""
    return [
        f"{function}/{name}"
        for function, parameters in then.items()
        for name, p in now[function].items()
        if name not in parameters and "default" not in p and "VAR_" not in p.get("kind", "")
    ]


@pytest.mark.parametrize(
    ("version", "section"), [(v, section) for v in RELEASES for section in RELEASES[v]]
)
def test_nothing_released_is_lost_or_changed(version, section):
    then = RELEASES[version][section]
    if section == "saved_draws":
        then = {key: x for key, x in then.items() if key not in CORRECTED.get(version, ())}
    now = today(section, version) if section == "saved_draws" else today(section)
    assert losses(then, now) == []
    if section in ("signatures", "flags"):
        assert new_requirements(then, now) == []


def test_the_first_release_is_frozen_whole():
    assert list(RELEASES["0.1.0"]) == list(interface.SECTIONS)[:6]
    assert len(RELEASES["0.1.0"]["evidence"]) == 14


def test_the_second_release_is_frozen_whole():
    record = RELEASES["0.2.0"]
    assert list(record) == list(interface.SECTIONS)[:11]
    assert len(record["example_evidence"]) == 17
    for name in record["example_evidence"]:
        assert {f"{name}: contents", f"{name}: fitted"} <= set(record["saved_draws"])


@pytest.mark.parametrize(
    ("now", "count"),
    [
        ({"values": [1.00001, None, 3.0]}, 0),
        ({"values": [1.001, 2.0, None]}, 3),
        ({"values": [1.0, None]}, 1),
        ({"values": [1.04, None, 3.1], "mcse": [0.01, None, 0.01]}, 1),
    ],
)
def test_numbers_are_held_to_their_errors(now, count):
    assert len(losses({"values": [1.0, None, 3.0]}, now)) == count


@pytest.mark.parametrize(
    ("now", "count"),
    [
        ({"f": {"a": {"place": 0, "default": "1"}, "new": {}}, "columns": ["x", "z"], "p": 2.0}, 0),
        ({"f": {"a": {"place": 1, "default": "2"}}, "columns": ["x"], "p": 2.0}, 2),
        ({"f": {"b": {"place": 0, "default": "1"}}, "columns": ["z"], "p": 2.01}, 3),
    ],
)
def test_a_break_is_noticed_and_an_addition_is_not(now, count):
    then = {"f": {"a": {"place": 0, "default": "1"}}, "columns": ["x"], "p": 2.0}
    assert len(losses(then, now)) == count


def test_an_added_parameter_must_be_optional():
    now = {"f": {"a": {}, "optional": {"default": "None"}, "needed": {"kind": "KEYWORD_ONLY"}}}
    assert new_requirements({"f": {"a": {}}}, now) == ["f/needed"]
