import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz


def texts(labels):
    return [label.get_text() for label in labels]


def intervals(ax):
    """The ends drawn, by effect, covariate and end."""
    return np.array([[line[:, 0] for line in lines.get_segments()] for lines in ax.collections])


def quantiles(effects, prob):
    ends = effects.to_dataarray().quantile([(1 - prob) / 2, (1 + prob) / 2], ("chain", "draw"))
    return ends.transpose("variable", "coef", "quantile").to_numpy()


def test_probabilities(ax):
    names = [r"$\bad_$", "_sar", "sem", "broken"]
    sz.plots.probabilities(pd.DataFrame({"probability": [0.75, 0.25, 1e-9, np.nan]}, names), ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [0.75, 0.25, 1e-9, 0]
    assert texts(ax.texts) == ["0.750", "0.250", "< 0.001", "failed"]
    assert texts(ax.get_yticklabels()) == names and ax.yaxis_inverted()


def test_impacts_of_like_size_share_an_axis(ax, fitted):
    effects = sz.impacts(*fitted).assign_coords(coef=[r"$\bad_$", "a_b"])
    sz.plots.impacts(effects, prob=0.8, ax=ax)
    np.testing.assert_allclose(intervals(ax), quantiles(effects, 0.8))
    marks = {line.get_label(): line.get_xdata() for line in ax.lines}
    for name, values in effects.items():
        np.testing.assert_allclose(marks[name.capitalize()], values.mean(("chain", "draw")))
    assert texts(ax.get_yticklabels()) == [r"$\bad_$", "a_b"]


def test_impacts_in_other_units_fill_their_rows_and_print_true_values(ax, fitted):
    effects = sz.impacts(*fitted) * np.array([1000, 0.01])
    sz.plots.impacts(effects, ax=ax)
    ends = quantiles(effects, 0.95)
    np.testing.assert_allclose(intervals(ax), ends / abs(ends).max(axis=(0, 2), keepdims=True))
    printed = texts(ax.child_axes[0].get_yticklabels())
    assert printed[2].endswith("[{:,.0f}, {:,.0f}]".format(*ends[2, 0]))
    assert printed[3].endswith("[{:.5f}, {:.5f}]".format(*ends[0, 1]))
    assert "own scale" in ax.get_xlabel()


def test_one_covariate_can_be_selected(ax, fitted):
    sz.plots.impacts(sz.impacts(*fitted).sel(coef="HOVAL"), ax=ax)
    assert texts(ax.get_yticklabels()) == ["HOVAL"]


def test_other_input_is_refused(fitted):
    with pytest.raises(sz.errors.ModelError, match="one order"):
        sz.plots.impacts(sz.impacts_by_order(*fitted))
    with pytest.raises(sz.errors.ModelError, match="sz.impacts"):
        sz.plots.impacts(fitted[1])
    with pytest.raises(sz.errors.ComparisonError, match="sz.compare"):
        sz.plots.probabilities({"mess": fitted[0]})


def test_inclusion_shows_the_posterior_and_the_prior(ax):
    table = pd.DataFrame({"probability": [0.9, 0.2], "prior": [0.5, 0.25]}, ["a", "W_a"])
    sz.plots.inclusion(table, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [0.9, 0.2]
    assert intervals(ax)[0, :, 0].tolist() == [0.5, 0.25]
    assert texts(ax.get_yticklabels()) == ["a", "W_a"]


def test_the_last_of_many_bars_stands_for_the_rest(ax):
    sz.plots.probabilities(pd.DataFrame({"probability": np.full(1000, 0.001)}), ax=ax)
    assert texts(ax.get_yticklabels())[-1] == "941 others"
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)
