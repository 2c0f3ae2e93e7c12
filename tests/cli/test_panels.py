"""Panels, groups and rows in places, from files to the report."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.cli.defaults import ill_defined
from spatial_zoo.cli.options import Request
from spatial_zoo.cli.places import places_of
from spatial_zoo.errors import LimitError
from tests.cli.helpers import SIDE, gal_text, rook_neighbors

QUICK = "--draws 200 --chains 1 --format json"
PANEL = "long.csv --area code --time year"
N, YEARS = SIDE**2, range(2001, 2007)


@pytest.fixture
def long(towns, tmp_path):
    """Six years of the towns, shuffled. A tenth of a town's own y is its effect."""
    rng = np.random.default_rng(3)
    table = towns.reset_index().merge(pd.Series(YEARS, name="year"), how="cross")
    table["a"] = rng.normal(size=len(table)).round(3)
    table["y"] = (table["y"] / 10 + 2 * table["a"] + rng.normal(0, 0.3, len(table))).round(3)
    table = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    table.to_csv(tmp_path / "long.csv", index=False)
    return table


def rebuilt(found):
    """Run the printed Python."""
    names = {}
    exec(found["python"], names)
    return names


def by_name(entries):
    return {entry["model"]: entry.get("reason") for entry in entries}


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
def test_a_lag_follows_quarters_that_are_written_as_text(cli, long):
    quarters = long.year.map(lambda year: f"Q{year % 4 + 1}-{1500 + year // 4}")
    long.assign(year=quarters).to_csv("long.csv", index=False)
    words = f"fit {PANEL} --fixed-effects area --model sar --weights towns.gal --missing drop"
    found = cli(f"{words} --formula y~a+lag(a) {QUICK}").json
    assert [found[key] for key in ("places", "periods")] == [N, 5]
    earlier = long.sort_values(["year", "code"]).a[:-N]
    np.testing.assert_array_equal(spec_of(rebuilt(found)["model"]).design.X[:, 1], earlier)


def test_a_panel_is_the_one_that_python_fits(cli, long):
    words = f"fit {PANEL} --fixed-effects both --model sar --weights towns.gal --formula y~a"
    result = cli(f"{words} {QUICK}")
    options = {"area": "code", "time": "year", "fixed_effects": "both"}
    model = sz.sar("y~a", long, sz.weights.read("towns.gal"), **options)
    posterior = sz.fit(model, 200, 1, random_seed=0)["posterior"]
    assert result.parameters == pytest.approx(
        [posterior[x].values.mean() for x in ("rho", "sigma")]
    )
    found = result.json
    assert {key: found[key] for key in options} == options
    assert [found[key] for key in ("places", "periods", "rows")] == [N, 6, 6 * N]
    assert (found["graphs"][0]["places"], found["graphs"][0]["links"]) == (N, 120)
    assert spec_of(rebuilt(found)["model"]).describe() == spec_of(model).describe()


def test_fixed_effects_are_listed_under_their_own_places(cli, long):
    result = cli(f"fit {PANEL} --fixed-effects area --model linear --formula y~a {QUICK}")
    table = pd.DataFrame(result.json["intercepts"]).set_index("level")
    expected = (long["y"] - result.means["a"] * long["a"]).groupby(long["code"]).mean()
    assert (table[["kind", "by"]] == ["fixed", "code"]).all(axis=None)
    assert (abs(table["mean"] - expected) < 4.5 * table["sd"] / np.sqrt(200)).all()


@pytest.mark.parametrize("source", ["rows", "shapes", "coordinates"])
def test_weights_are_built_on_one_row_for_each_place(cli, long, squares, source):
    squares[["geometry"]].rename_axis("key").rename(index="{:06}".format).to_file("shapes.gpkg")
    squares[["geometry"]].reset_index().merge(long).to_file("long.gpkg")
    given = {
        "rows": "long.gpkg --weights rook",
        "shapes": "long.csv --shapes shapes.gpkg --shapes-id key --weights rook",
        "coordinates": "long.csv --coordinates east,north --weights band:1",
    }
    common = f"--area code --time year --model sem --formula y~a {QUICK}"
    result = cli(f"fit {given[source]} {common}")
    expected = cli(f"fit long.csv --weights towns.gal {common}")
    assert result.parameters == pytest.approx(expected.parameters)
    assert rebuilt(result.json)["weights"].n_edges == 120


def test_a_place_is_the_union_of_rows_that_differ(squares):
    data = squares.sample(frac=1, random_state=1)
    places = places_of(data, Request(area="east"))
    assert places.table.sort_index().bounds.to_numpy().tolist() == [
        [x, 0, x + 1, SIDE] for x in range(SIDE)
    ]
    assert eval(places.code, {"data": data}).equals(places.table)


def test_a_panel_leaves_out_shapes_without_rows_and_says_so(cli, long, squares):
    squares.to_file("shapes.gpkg")
    long[long["code"] != 1001].to_csv("long.csv")
    result = cli(f"fit {PANEL} --shapes shapes.gpkg --model sem --formula y~a {QUICK}")
    assert "no rows for 1001" in result.err
    assert result.json["places"] == rebuilt(result.json)["weights"].n == N - 1


def test_rows_in_places_rank_error_models_and_have_no_risks(cli, long):
    long[long["code"] != 1008].to_csv("long.csv")
    words = "compare long.csv --area code --weights towns.gal --model sar,sdm,sem --formula y~a"
    found = cli(f"{words} {QUICK}").json
    reasons = by_name(found["left_out"])
    assert reasons["sar"] == reasons["sdm"]
    assert "With --area use an error or CAR kind" in reasons["sar"]
    assert (found["method"], found["risks"], found["response_impacts"]) == ("exact", None, None)
    assert (found["places"], found["rows"]) == (N, 6 * (N - 1))
    field = pd.DataFrame(found["intercepts"]).set_index("level")
    assert (len(field), field["sd"].idxmax()) == (N, 1008)


def test_two_rhos_are_no_default_for_a_panel_without_covariates(long, tmp_path):
    weights, options = sz.weights.read(tmp_path / "towns.gal"), {"area": "code", "time": "year"}
    calls = (sz.sac, "y ~ 1"), (sz.sac, "y ~ a"), (sz.sar, "y ~ 1")
    reasons = [ill_defined(spec_of(f(formula, long, weights, **options))) for f, formula in calls]
    assert [reason is not None for reason in reasons] == [True, False, False]


def test_a_dynamic_linear_model_has_its_rivals_columns(cli, long):
    words = f"compare {PANEL} --dynamic --weights towns.gal --model linear,sar --priors flat"
    found = cli(f"{words} --formula y~a {QUICK}").json
    assert [row["weights"] for row in found["comparison"]] == ["towns.gal"] * 2
    assert (found["periods"], found["dynamic"]) == (5, True)
    assert "W_lag_y" in [row["name"] for row in found["coefficients"]]


def test_long_run_impacts_are_those_of_the_draws(cli, long):
    words = f"fit {PANEL} --dynamic --fixed-effects area --model linear --formula y~a --out o"
    result = cli(f"{words} {QUICK}")
    beta = sz.load_draws("o/draws.nc")["posterior"]["beta"]
    expected = float((beta.sel(coef="a") / (1 - beta.sel(coef="lag_y"))).mean())
    table = pd.read_csv("o/long_run_impacts.csv").set_index("effect")
    assert table.loc["total", "mean"] == pytest.approx(expected)
    assert result.json["stability"] == 1
    page = Path("o/report.html").read_text(encoding="utf-8")
    for text in ("36 places by 5 periods (2002 to 2006)", "Long-run impacts", "is stable is"):
        assert text in page
    assert "left out" not in page
    # A later run takes away the files that only this one had.
    cli(f"fit {PANEL} --model linear --formula y~a --out o --overwrite {QUICK}")
    left = {path.name for path in Path("o").glob("*.csv")}
    assert left == {"coefficients.csv", "impacts.csv"}


def test_a_short_panel_is_warned_of_and_a_refused_part_is_explained(cli, long, monkeypatch):
    def refuse(*args, **options):
        raise LimitError("They are too many.")

    monkeypatch.setattr(sz, "fixed_effects", refuse)
    words = f"fit {PANEL} --dynamic --fixed-effects area --model linear --formula y~1"
    found = cli(f"{words} {QUICK}").json
    bias, refusal = found["warnings"]
    assert "bias lag_y in a panel of 5 periods" in bias
    assert refusal == "The fixed effects are not shown. They are too many."
    assert found["intercepts"] is found["long_run_impacts"] is None


def pictures():
    page = Path("o/report.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page
    return re.findall(r'<img [^>]*alt="([^"]*)"', page)


def test_a_panel_has_maps_by_period_and_of_its_effects(cli, long):
    words = f"fit {PANEL} --coordinates east,north --fixed-effects both --model linear --out o"
    assert cli(f"{words} --formula y~a {QUICK}").status == 0
    by_period = [f"{x}, {t}" for x in ("The response", "Raw residuals") for t in (2001, 2006)]
    assert pictures() == ["Fixed effects by code", "Fixed effects by year", *by_period]


@pytest.mark.parametrize(("layout", "key"), [("--time year", "period"), ("", "area")])
def test_each_risk_belongs_to_its_row(cli, long, layout, key):
    long["n"] = np.random.default_rng(1).poisson(5 * np.exp(long["a"]))
    rows = long.iloc[3:].reset_index(drop=True)
    rows.to_csv("long.csv", index=False)
    words = f"fit long.csv --area code {layout} --likelihood poisson --method fast --missing drop"
    risks = pd.DataFrame(cli(f"{words} --model linear --formula n~a {QUICK}").json["risks"])
    keys = ["code", "year"] if layout else ["index", "code"]
    both = risks.merge(rows.reset_index(), left_on=["id", key], right_on=keys)
    assert len(both) == len(risks) == len(rows)
    assert both["observed"].tolist() == both["n"].tolist()
    assert np.corrcoef(np.log(both["fitted"]), both["a"])[0, 1] > 0.95


def test_under_period_effects_a_table_has_one_set_of_islands(cli, long, tmp_path):
    alone = {1001, 1036}
    links = {i: [j for j in js if not alone & {i, j}] for i, js in rook_neighbors().items()}
    (tmp_path / "isles.gal").write_text(gal_text(links))
    words = f"compare {PANEL} --fixed-effects time --weights isles.gal --weights towns.gal"
    found = cli(f"{words} --model linear,sem --formula y~a {QUICK}").json
    assert [row["weights"] for row in found["comparison"]] == ["isles.gal"] * 2
    assert "--connect" in by_name(found["left_out"])["sem"]


def test_an_island_that_dropping_makes_keeps_the_table_whole(cli, long):
    long.loc[long["code"].isin([1002, 1007]) & (long["year"] == 2003), "a"] = np.nan
    long.to_csv("long.csv")
    words = f"compare {PANEL} --fixed-effects both --missing drop --weights towns.gal"
    found = cli(f"{words} --model linear,sem --formula y~a {QUICK}").json
    assert (len(found["comparison"]), found["left_out"]) == (2, [])
    assert (found["places"], found["graphs"][0]["islands"]) == (N - 2, [1001])


def test_groups_need_no_option(cli, towns):
    result = cli("fit towns.csv --model linear --draws 200 --chains 1 --formula y~a+(1|east)")
    text = " ".join(result.out.split())
    assert re.search(r"The 6 groups of east .* 1\|east_sigma is \d", text)
    assert "exact and independent" not in text


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", ("year", "both", True)),
        ("--formula log(income)~year", ("year", None, False)),
        ("--fixed-effects area", ("year", "area", True)),
    ],
)
def test_the_example_panel_brings_its_columns_and_its_model(cli, words, expected):
    found = cli(f"fit us_income --model linear {words} {QUICK}").json
    assert (found["time"], found["fixed_effects"], found["dynamic"]) == expected


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--time year", "--time needs --area"),
        ("--area code --dynamic", "--dynamic belongs to a panel"),
        ("--fixed-effects both", "--fixed-effects belongs to a panel"),
        ("--shapes towns.csv", "Set --id to the column"),
        ("--id code", "use --area in place of --id"),
        ("--id code --area code", "Leave --id out"),
        ("--area cod", "which --area names. Did you mean 'code'"),
        ("--area code --time yaer --weights towns.gal", "which --time names"),
        ("--area code --time year", "Add --shapes"),
        ("--area code --shapes towns.csv", "has no geometry"),
        ("--area east --time year --weights towns.gal", "Set --area to the ids"),
        ("--area code --time east --weights towns.gal", "more periods|more than one row"),
    ],
)
def test_a_mistake_is_told_in_flags(cli, long, words, advice):
    assert re.search(advice, cli(f"fit long.csv --model sem --formula y~a {words}").error)
