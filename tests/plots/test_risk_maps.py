import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import spatial_zoo as sz
from spatial_zoo.errors import DataWarning, ModelError
from tests.dense import as_draws


def disease(data, graph, exposure, spread=0.5):
    """Return a model of counts, draws that are made up, and their rates."""
    table = data.assign(cases=data["CRIME"].round(), size=exposure)
    model = sz.wcar("cases ~ 1", table, graph, likelihood="poisson", exposure="size")
    rng, level = np.random.default_rng(0), data["CRIME"].round().sum() / table["size"].sum()
    rates = level * np.exp(spread * (rng.normal(size=49) + rng.normal(size=(20, 49)) / 2))
    points = [{"beta": [0.0], "sigma": 1.0, "rho": 0.5, "field": np.log(rate)} for rate in rates]
    return model, as_draws(model, points), rates


@pytest.mark.parametrize("people", [1, 5_000])
def test_risk_is_relative_to_the_overall_rate_in_any_units(ax, data, graph, mapped, people):
    model, idata, rates = disease(data, graph, people * data["INC"])
    overall = data["CRIME"].round().sum() / (people * data["INC"].sum())
    sz.plots.relative_risk(model, idata, data.iloc[::-1], ax=ax)
    np.testing.assert_allclose(mapped(ax, data), rates.mean(axis=0) / overall)
    assert f"overall rate of {overall:.3g}" in ax.get_title()
    norm = ax.collections[0].norm
    assert norm(1) == pytest.approx(0.5)
    assert norm(0.5) + norm(2) == pytest.approx(1)
    assert ax.collections[0].colorbar.extend == "neither"


def test_a_reference_replaces_the_overall_rate(ax, data, graph, mapped):
    model, idata, rates = disease(data, graph, data["INC"])
    sz.plots.relative_risk(model, idata, data, reference=1, ax=ax)
    np.testing.assert_allclose(mapped(ax, data), rates.mean(axis=0))


@pytest.mark.parametrize("spread", [0, 0.02, 0.1, 0.17, 0.3, 0.7, 3])
def test_the_ticks_are_round_and_lie_on_both_sides_of_one(ax, data, graph, spread):
    sz.plots.relative_risk(*disease(data, graph, 100, spread)[:2], data, ax=ax)
    bar = ax.collections[0].colorbar
    labels = [label.get_text() for label in bar.ax.get_yticklabels()]
    np.testing.assert_allclose([float(label) for label in labels], bar.get_ticks())
    assert "1" in labels[1:-1]
    assert max(map(len, labels)) <= 4
    assert len(labels) <= 9


@pytest.mark.parametrize("threshold", [None, 0.5])
def test_exceedance_has_the_whole_scale_of_probability(ax, data, graph, mapped, threshold):
    model, idata, rates = disease(data, graph, 100)
    sz.plots.exceedance(model, idata, data.iloc[::-1], threshold, ax=ax)
    level = threshold or data["CRIME"].round().mean() / 100
    np.testing.assert_allclose(mapped(ax, data), (rates > level).mean(axis=0))
    assert ax.collections[0].get_clim() == (0, 1)
    assert f"{level:.3g}" in ax.get_title()


def test_colours_diverge_from_a_center_with_the_extremes_on_top(ax):
    table = pd.DataFrame({"x": [0.0, 1, 2], "y": [0.0, 1, 0], "v": [0.3, 1.1, 2.0]})
    sz.plots.choropleth(table["v"], table, coordinates=("x", "y"), center=1, ax=ax)
    assert ax.collections[0].get_clim() == (0, 2)
    assert ax.collections[0].cmap.name == "RdYlBu_r"
    assert list(ax.collections[0].get_array()) == [1.1, 0.3, 2.0]
    norm = LogNorm(0.25, 4)
    sz.plots.choropleth(table["v"], table, coordinates=("x", "y"), center=1, norm=norm, ax=ax)
    assert list(ax.collections[1].get_array()) == [1.1, 2.0, 0.3]


def test_spillover_is_mapped_on_the_responses_scale(ax, data, graph, mapped):
    table = data.assign(y=data["CRIME"].round())
    model = sz.slx("y ~ INC", table, graph, likelihood="poisson")
    point = {"beta": [0.0, 0.2, 0.0], "sigma": 1.0, "field": np.full(49, np.log(5))}
    idata = as_draws(model, [point])
    sz.plots.spillover(model, idata, data, 20, "INC", scale="response", ax=ax)
    np.testing.assert_allclose(mapped(ax, data), data.index == 20, atol=1e-8)


def test_what_cannot_be_drawn_is_refused(ax, data, graph, fitted):
    with pytest.raises(ModelError, match="likelihoods of counts"):
        sz.plots.relative_risk(*fitted, data, ax=ax)
    with pytest.raises(ModelError, match="one positive number"):
        sz.plots.relative_risk(*disease(data, graph, 100)[:2], data, reference=0, ax=ax)
    with pytest.warns(DataWarning, match="separation"):
        none = sz.wcar("y ~ offset(log(INC))", data.assign(y=0), graph, likelihood="poisson")
    with pytest.raises(ModelError, match="Every count is zero"):
        sz.plots.relative_risk(none, disease(data, graph, 100)[1], data, ax=ax)
    with pytest.raises(ModelError, match="one finite number"):
        sz.plots.choropleth(data["INC"], data, center="mean", ax=ax)
    with pytest.raises(ModelError, match="diverging=False"):
        sz.plots.choropleth(data["INC"], data, center=1, diverging=False, ax=ax)
    effects = sz.impacts(*fitted, by_place=True)
    with pytest.raises(ModelError, match="by place"):
        sz.plots.impacts(effects, ax=ax)
    sz.plots.impacts(effects.sel(area=20, coef="INC"), ax=ax)
    np.testing.assert_allclose(
        ax.lines[1].get_xdata(), effects.direct.sel(area=20, coef="INC").mean()
    )
