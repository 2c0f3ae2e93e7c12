"""The small models whose variables, evidence and saved draws a release's record holds.

A record describes these very models and data, so add to them and never change one.
"""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

import spatial_zoo as sz
from tests import dense

SIDE, PERIODS, GROUPS = 5, 4, 5
PLACES = SIDE**2
GRAPH = dense.grid(SIDE)
NEW_PLACES = 2


def simulated_rows():
    """A panel on the grid, with a response of each kind."""
    rng = np.random.RandomState(0)  # NumPy promises never to change this generator's numbers.
    period, place = np.divmod(np.arange(PLACES * PERIODS), PLACES)
    a, b, noise = rng.normal(size=(3, len(place)))
    group = rng.permutation(len(place)) % GROUPS
    smooth = np.sin(place // SIDE) + np.cos(place % SIDE)
    y = a - 0.5 * b + smooth + rng.normal(size=GROUPS)[group] + 0.5 * noise
    expected = rng.uniform(5, 15, len(place))
    cases = rng.poisson(expected * np.exp(0.4 * y))
    columns = {"place": place, "period": period, "a": a, "b": b, "g": group, "expected": expected}
    responses = {
        "y": y,
        "cases": cases,
        "reported": cases * (rng.uniform(size=len(place)) > 0.2),
        "tested": np.full(len(place), 20),
        "positive": rng.binomial(20, 1 / (1 + np.exp(-0.5 * y))),
        "event": (y + 5 * rng.normal(size=len(place)) > 0).astype(int),
    }
    return pd.DataFrame(columns | responses)


ROWS = simulated_rows()


@dataclass
class Example:
    """A factory's call. The last period, or a cross-section's last places, are left to predict."""

    factory: str
    formula: str
    options: dict = field(default_factory=dict)

    @property
    def is_cross_section(self):
        return "area" not in self.options

    @property
    def data(self):
        if self.is_cross_section:
            return ROWS[: PLACES - NEW_PLACES]
        return ROWS[ROWS.period < PERIODS - 1]

    @property
    def to_predict(self):
        """The arguments of `predict` that follow the draws."""
        if self.is_cross_section:
            return ROWS[PLACES - NEW_PLACES : PLACES], GRAPH
        return (ROWS[ROWS.period == PERIODS - 1],)

    @cached_property
    def model(self):
        graph = GRAPH[:-NEW_PLACES, :-NEW_PLACES] if self.is_cross_section else GRAPH
        with warnings.catch_warnings(action="ignore"):
            return getattr(sz, self.factory)(self.formula, self.data, graph, **self.options)


POISSON = {"likelihood": "poisson", "exposure": "expected"}
PANEL = {"area": "place", "time": "period"}
EXAMPLES = {
    "poisson_sar": Example("sar", "cases ~ a", POISSON),
    "poisson_icar": Example("icar", "cases ~ a", POISSON),
    "poisson_bym2": Example("bym2", "cases ~ a", POISSON),
    "binomial_leroux": Example(
        "leroux", "positive ~ a", {"likelihood": "binomial", "trials": "tested"}
    ),
    "negative_binomial_mess": Example(
        "mess", "cases ~ a", POISSON | {"likelihood": "negative_binomial"}
    ),
    "zero_inflated_wcar": Example(
        "wcar", "reported ~ a", POISSON | {"likelihood": "zero_inflated_poisson"}
    ),
    "probit_sar": Example("sar", "event ~ a", {"likelihood": "probit"}),
    "normal_bym2": Example("bym2", "y ~ a"),
    "adaptive_sdm": Example("sdm", "y ~ a + b", {"priors": "adaptive"}),
    "groups_sar": Example("sar", "y ~ a + (1|g)"),
    "groups_poisson_wcar": Example("wcar", "cases ~ a + (1|g)", POISSON),
    "area_sem": Example("sem", "y ~ a", {"area": "place"}),
    "area_poisson_bym2": Example("bym2", "cases ~ a", POISSON | {"area": "place"}),
    "panel_fixed_sem": Example("sem", "y ~ a", PANEL | {"fixed_effects": "both"}),
    "panel_random_sar": Example("sar", "y ~ a + (1|place)", PANEL),
    "panel_dynamic_sar": Example(
        "sar", "y ~ a", PANEL | {"fixed_effects": "area", "dynamic": True}
    ),
    "panel_poisson_sem": Example("sem", "cases ~ a", POISSON | PANEL),
}
