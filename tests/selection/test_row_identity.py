"""A row is the same row in a panel, in a place, and in a plain table."""

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, DataWarning
from tests.panels import DATA, GRAPH, KEYS

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")

SHUFFLED = DATA.sample(frac=1, random_state=2).assign(y=lambda data: data.y + 10)
TABLES = {
    "numbered": SHUFFLED,
    "named": SHUFFLED.set_axis([f"row {i}" for i in SHUFFLED.index]),
    "by place and year": SHUFFLED.set_index(["place", "year"]),
    "by year and place": SHUFFLED.set_index(["year", "place"]),
    "by place": SHUFFLED.set_index("place"),
}


@pytest.mark.parametrize("name", TABLES)
def test_one_model_in_two_layouts_is_weighed_equally(name):
    data = TABLES[name]
    plain = data if data.index.is_unique else data.reset_index()
    models = {
        "panel": sz.linear("y ~ a", data, **KEYS),
        "plain": sz.linear("y ~ a", plain),
        "places": sz.wcar("y ~ a", data, GRAPH, area="place"),
    }
    evidence = sz.compare(models, random_seed=0).log_marginal_likelihood
    assert evidence["panel"] == pytest.approx(evidence["plain"])
    assert np.isfinite(evidence["places"])


def test_other_rows_or_responses_are_still_refused():
    panel = sz.linear("y ~ a", SHUFFLED, **KEYS)
    with pytest.raises(ComparisonError, match=f"only one of them has '{SHUFFLED.index[0]}'\\."):
        sz.compare({"panel": panel, "fewer": sz.linear("y ~ a", SHUFFLED.iloc[1:])})
    with pytest.raises(ComparisonError, match="different responses"):
        sz.compare({"panel": panel, "other": sz.linear("y ~ a", SHUFFLED.reset_index(drop=True))})


def test_a_row_that_a_panel_imputes_does_not_stand_in_the_way():
    data = SHUFFLED.iloc[1:]
    models = {"panel": sz.linear("y ~ 1", data, missing="impute", **KEYS)}
    table = sz.compare(models | {"plain": sz.linear("y ~ 1", data)}, random_seed=0)
    assert np.ptp(table.log_marginal_likelihood) < 4 * np.hypot(*table.mcse) + 1e-3


def test_loo_follows_the_table_and_warns_of_another_order():
    def pointwise(data, **keys):
        with pytest.warns(DataWarning, match="Dropped 1"):
            model = sz.linear("y ~ a", data, missing="drop", **keys)
        return sz.loo(model, sz.fit(model, 200, random_seed=0)).elpd_i

    data = SHUFFLED.assign(a=SHUFFLED.a.mask(SHUFFLED.index == 5))
    panel, kept = pointwise(data, **KEYS), data.dropna()
    assert panel.row.values.tolist() == list(zip(kept.place, kept.year, strict=True))
    with pytest.warns(DataWarning, match="another order"):
        backwards = pointwise(data[::-1])
    np.testing.assert_allclose(panel, backwards[::-1], rtol=1e-6)
