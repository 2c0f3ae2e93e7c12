import re
import warnings

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import BiasWarning
from tests import short_panels
from tests.analysis import long_tables as long


@pytest.mark.parametrize(
    ("periods", "fits"), [(5, 30), pytest.param(10, 200, marks=pytest.mark.slow)]
)
def test_the_stated_bias_is_the_simulated_one(periods, fits):
    found = short_panels.errors(periods, 1, fits)
    assert found.warned.all()
    assert found.lag_y.mean() < -8 * found.lag_y.sem()
    left = found.lag_y - found.stated
    assert abs(left.mean()) < 4 * left.sem()


def test_both_engines_warn_of_the_same_size():
    model, sizes = short_panels.panel(5, 1, np.random.default_rng(0)), []
    for engine in (sz.fit_ml, lambda model: sz.fit(model, random_seed=0)):
        with pytest.warns(BiasWarning, match="5 periods") as caught:
            engine(model)
        sizes.append(float(re.search(r"about ([\d.]+),", str(caught[0].message))[1]))
    assert sizes[0] == pytest.approx(sizes[1], abs=0.021)


@pytest.mark.parametrize("effects", [None, "time"])
def test_without_place_effects_there_is_no_warning(effects):
    model = long.build(
        long.one_period("sar"), long.table(range(4)), dynamic=True, fixed_effects=effects
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sz.fit_ml(model)
    assert not caught
