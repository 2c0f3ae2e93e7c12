"""NUTS against the exact and fast engines, for each kind of process and each layout of the data.

NUTS reads the PyMC graph and the other engines read the specification, so each checks the other.
"""

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from tests import dense
from tests.checks import assert_close_to_nuts, assert_same_posterior

pytestmark = [
    pytest.mark.engines,
    pytest.mark.filterwarnings("error::spatial_zoo.errors.SamplingWarning"),
]

SIDE, PERIODS, GROUPS = 6, 4, 8
GRAPH = dense.grid(SIDE)
PANEL = {"area": "place", "time": "period"}
COUNTS = {"likelihood": "poisson"}


def simulated_panel():
    """A Normal response and counts, with a smooth field, noise and the effects of groups."""
    rng, places = np.random.default_rng(0), SIDE**2
    period, place = np.divmod(np.arange(places * PERIODS), places)
    a, noise = rng.normal(size=(2, len(place)))
    group = rng.permutation(len(place)) % GROUPS
    field = np.sin(place // SIDE) + np.cos(place % SIDE) + rng.normal(0, 0.5, places)[place]
    y = a + field + rng.normal(size=GROUPS)[group] + 0.5 * noise
    columns = {"place": place, "period": period, "a": a, "g": group, "y": y}
    return pd.DataFrame(columns | {"count": rng.poisson(np.exp(2.5 + 0.4 * y))})


ROWS = simulated_panel()
CASES = {
    "SAR lag, Gaussian, dynamic panel": ("sar", "y ~ a", PANEL | {"dynamic": True}),
    "SAR error, Gaussian, fixed effects": ("sem", "y ~ a", PANEL | {"fixed_effects": "both"}),
    "MESS, Gaussian, panel with groups": ("mess", "y ~ a + (1|g)", PANEL),
    "CAR, Gaussian, cross-section": ("hcar", "y ~ a", {}),
    "ICAR, Gaussian, rows in places": ("icar", "y ~ a", {"area": "place"}),
    "BYM2, Gaussian, cross-section": ("bym2", "y ~ a", {}),
    "Leroux, Gaussian, cross-section": ("leroux", "y ~ a", {}),
    "SAR lag, latent, cross-section": ("sar", "count ~ a", COUNTS),
    "SAR error, latent, panel": ("sem", "count ~ a", PANEL | COUNTS),
    "MESS, latent, cross-section": ("mess", "count ~ a", COUNTS),
    "CAR, latent, groups": ("wcar", "count ~ a + (1|g)", COUNTS),
    "ICAR, latent, cross-section": ("icar", "count ~ a", COUNTS),
    "BYM2, latent, rows in places": ("bym2", "count ~ a", {"area": "place"} | COUNTS),
    "Leroux, latent, cross-section": ("leroux", "count ~ a", COUNTS),
}


@pytest.mark.parametrize(("name", "formula", "options"), CASES.values(), ids=CASES)
def test_nuts_agrees_with_the_engine_that_needs_no_chains(name, formula, options):
    data = ROWS if "area" in options else ROWS[ROWS.period == 0]
    model = getattr(sz, name)(formula, data, GRAPH, **options)
    direct = sz.fit(model, 2_500, method="fast", random_seed=0)
    chains = sz.fit(model, 2_000, 2, method="nuts", random_seed=0, progressbar=False)

    assert direct.posterior.attrs["method"] != "nuts"
    assert set(chains.posterior) == set(direct.posterior)
    if direct.posterior.attrs["method"] == "ep":
        assert_close_to_nuts(direct, chains)
    else:
        assert_same_posterior(direct, chains, direct.posterior)
