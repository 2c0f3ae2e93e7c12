"""A program written against any release keeps working. `interface.py` freezes one."""

import json
from functools import cache
from pathlib import Path

import pytest

from tests.releases import interface

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
today = cache(interface.describe)


def losses(then, now, where=""):
    """List what `now` lacks of `then`. It may hold more."""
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


@pytest.mark.parametrize("section", interface.SECTIONS)
@pytest.mark.parametrize("version", RELEASES)
def test_nothing_released_is_lost_or_changed(version, section):
    then = RELEASES[version][section]
    assert losses(then, today(section)) == []
    if section in ("signatures", "flags"):
        assert new_requirements(then, today(section)) == []


def test_the_first_release_is_frozen_whole():
    assert set(RELEASES["0.1.0"]) == set(interface.SECTIONS)
    assert len(RELEASES["0.1.0"]["evidence"]) == 14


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
