"""The mess that people's files hold, through the command line."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shapely import Point, Polygon

import spatial_zoo as sz
from spatial_zoo import limits
from spatial_zoo.specification.model_types import MODEL_TYPES
from tests.cli.helpers import gal_text, gwt_text, rook_neighbors

LOCATED = "--coordinates east,north"


def same(means):
    # One seed gives the same draws but for rounding, which the order of the rows changes.
    return pytest.approx(means, rel=1e-5)


def test_shuffled_rows_and_ids_with_leading_zeros(fit, towns):
    expected = fit().parameters
    towns.rename(index="0{}".format).sample(frac=1, random_state=2).to_csv("towns.csv")
    assert fit().parameters == same(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(1003), "In the weights but not the data: 1003"),
        (lambda t: t.rename(index={1003: 77}), "In the data but not the weights: 77"),
        (lambda t: t.rename(index={1003: 1004}), "duplicates: 1004"),
    ],
)
def test_ids_that_do_not_match_stop_even_a_comparison(cli, towns, change, message):
    change(towns).to_csv("towns.csv")
    assert message in cli("compare towns.csv --id code --weights towns.gal --formula y~a").error


def test_an_island_fits_in_every_model_with_one_warning(cli, towns):
    towns.iloc[:10].to_csv("towns.csv")
    Path("towns.gal").write_text(gal_text(rook_neighbors(3) | {1010: []}))
    names = [name for name, row in MODEL_TYPES.items() if row.error.proper]
    words = "compare towns.csv --id code --weights towns.gal --formula y~a --format json"
    result = cli(words, "--model", ",".join(names))
    assert len(result.json["comparison"]) == len(names)
    assert result.err.count("lag of zero: 1010.") == 1
    assert result.json["graphs"][0]["islands"] == [1010]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1])
def test_unusable_covariates(fit, towns, value):
    towns.loc[[1002, 1007], "b"] = value
    towns.to_csv("towns.csv")
    error = fit(formula="y ~ log(b)").error
    assert all(part in error for part in ("log(b)", "1002, 1007", "--missing drop"))
    dropped = fit("--missing drop", "y ~ log(b)")
    assert "dropping rows: 1001" in dropped.err
    assert (dropped.json["places"], dropped.json["graphs"][0]["islands"]) == (34, [1001])


def test_a_code_of_the_users_own_stands_for_no_value(fit, towns):
    towns.assign(b=towns["b"].mask(towns.index == 1010, 77.7)).to_csv("towns.csv")
    assert fit().json["places"] == 36
    assert "1010" in fit("--missing-code 77.7").error
    assert fit("--missing-code 77.7 --missing drop").json["places"] == 35


@pytest.mark.slow
def test_an_imputed_response_keeps_linking_its_neighbours(fit, towns):
    path = {i: [j for j in (i - 1, i + 1) if j in towns.index] for i in towns.index}
    Path("towns.gal").write_text(gal_text(path))
    towns.assign(y=towns["y"].drop(1002)).to_csv("towns.csv")
    assert "--missing impute" in fit().error
    found = fit("--missing impute --tune 200 --out results").json
    assert (found["method"], found["places"], found["graphs"][0]["components"]) == ("nuts", 36, 1)
    assert found["diagnostics"]["min_ess"] > 10
    saved = sz.load_draws("results/draws.nc")
    assert saved.posterior["area_missing"].values.tolist() == [1002]
    assert saved.sample_stats["diverging"].dtype == bool


@pytest.mark.parametrize(
    ("formula", "model", "named"),
    [
        ("y ~ left + right", "sar", "right"),
        ("y ~ left", "sdm", "W_left"),
        ("y ~ one", "sar", "one"),
    ],
)
def test_redundant_columns(fit, towns, formula, model, named):
    left = towns["east"] < 3
    towns.assign(left=1 * left, right=1 - left, one=1).to_csv("towns.csv")
    halves = {i: [j for j in js if left[i] == left[j]] for i, js in rook_neighbors().items()}
    Path("towns.gal").write_text(gal_text(halves))
    assert named in fit(formula=formula, model=model).error


@pytest.mark.parametrize(
    ("formula", "extra", "lagged"),
    [
        ("y ~ 0 + a + b", "--durbin", {"W_a", "W_b"}),
        ("y ~ a * b", "--durbin-term b", {"W_b"}),
        ("y ~ a + b", "--durbin --no-standardize", {"W_Intercept", "W_a", "W_b"}),
    ],
)
def test_impacts_match_dense_algebra_by_name(fit, towns, formula, extra, lagged):
    found = fit(f"{extra} --out results", formula).json
    W = np.array([towns.index.isin(js) for js in rook_neighbors().values()], dtype=float)
    W = W if "--no-standardize" in extra else W / W.sum(axis=1)[:, None]
    posterior = sz.load_draws("results/draws.nc").posterior.isel(chain=0)
    beta, rho = posterior["beta"].to_pandas(), posterior["rho"].to_numpy()
    assert {name for name in beta if name.startswith("W_")} == lagged
    assert rho.max() < 1 / np.linalg.eigvals(W).real.max()
    S = np.linalg.inv(np.eye(36) - rho[:, None, None] * W)
    totals = {row["name"]: row["mean"] for row in found["impacts"] if row["effect"] == "total"}
    assert totals == same(
        {
            name: np.mean(
                beta[name] * S.sum((1, 2)) + beta.get(f"W_{name}", 0) * (S @ W).sum((1, 2))
            )
            / 36
            for name in set(beta) - lagged - {"Intercept"}
        }
    )


@pytest.mark.parametrize("located", ["lon,lat", "lat,lon", "u,v --crs EPSG:4326"])
def test_degrees_give_great_circle_distance(fit, towns, located):
    # Near 60 N a degree east is under 56 km, and 0.7 degrees north are 78.
    lon, lat = towns["east"], 60 + 0.7 * towns["north"]
    towns.assign(lon=lon, lat=lat, u=lon, v=lat).to_csv("towns.csv")
    graph = fit(f"--coordinates {located}", weights="band:60").json["graphs"][0]
    assert (graph["links"], graph["components"]) == (60, 6)


def test_several_sales_at_one_address(fit, towns):
    towns[["east", "north"]] //= 3
    towns.to_csv("towns.csv")
    first = fit(LOCATED, weights="knn:4")
    graph = first.json["graphs"][0]
    assert (graph["min_neighbors"], graph["max_neighbors"]) == (4, 4)
    towns.iloc[::-1].to_csv("towns.csv")
    assert fit(LOCATED, weights="knn:4").parameters == same(first.parameters)


def test_an_asymmetric_graph(fit):
    assert fit(LOCATED, weights="knn:3").json["method"] == "exact"
    assert "symmetric:knn" in fit(LOCATED, model="hcar", weights="knn:3").error
    assert fit(LOCATED, model="hcar", weights="symmetric:knn:3").status == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gwt_text(rook_neighbors(), lambda i, j: -1), "negative"),
        (gwt_text(rook_neighbors(), lambda i, j: "inf"), "not finite"),
        (gal_text({i: [] for i in rook_neighbors()}), "no links"),
        (gal_text(rook_neighbors() | {1001: [2000]}), "no entry of their own: '2000'"),
        ("0 1 0\n1 0 1\n", "Cannot read the weights"),
    ],
    ids=["negative", "infinite", "empty", "not square", "a matrix"],
)
def test_unusable_weights(fit, text, message):
    Path("towns.gal").write_text(text)
    assert message in fit().error


@pytest.mark.parametrize("formula", ["y ~ b", "y ~ log(b)"])
def test_text_among_numbers(fit, towns, formula):
    towns.assign(b=["<5", *towns["b"].iloc[1:]]).to_csv("towns.csv")
    error = fit(formula=formula).error
    assert "'<5'" in error
    assert "plain numbers in the file" in error


def test_more_columns_than_rows(fit):
    assert "36 rows" in fit(formula="y ~ factor(east) * factor(north) + a").error


def test_a_posterior_against_the_end_of_rhos_range_stays_finite(fit, towns):
    towns.assign(y=towns["east"] + towns["north"] + towns["a"] / 1000).to_csv("towns.csv")
    rho = fit(formula="y ~ 1", model="wcar").json["coefficients"][1]
    assert 0.95 < rho["mean"] < rho["upper"] < 1


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("y ~ I(east^2) + log(b)", "y ~ square + logged"),
        ("y ~ factor(north)", "y ~ letter"),
        ("y ~ median.value + `house price` + type + yield", "y ~ a + b + east + north"),
    ],
)
def test_formulas_as_in_r(fit, towns, typed, plain):
    odd = {"median.value": "a", "house price": "b", "type": "east", "yield": "north"}
    towns.assign(
        square=towns["east"] ** 2,
        logged=np.log(towns["b"]),
        letter=[chr(97 + k) for k in towns["north"]],
        **{name: towns[column] for name, column in odd.items()},
    ).to_csv("towns.csv")
    assert list(fit(formula=typed).means.values()) == same(list(fit(formula=plain).means.values()))


def test_a_dot_leaves_out_the_id_and_an_unreadable_name_is_spelled_out(fit, towns):
    assert list(fit(LOCATED, "y ~ .").means)[1:-2] == ["a", "b", "east", "north"]
    towns.rename(columns={"b": "house price"}).to_csv("towns.csv")
    assert "`house price`" in fit(formula="y ~ house price").error


@pytest.mark.parametrize(
    ("typo", "nearest"),
    [
        ({"formula": "y ~ nroth"}, "north"),
        ({"model": "mes"}, "mess"),
        ({"extra": "--priors conjugat"}, "conjugate"),
        ({"extra": "--likelihood student"}, "student_t"),
    ],
)
def test_a_typo_gets_the_nearest_name(fit, typo, nearest):
    assert fit(**typo).error.endswith(f"Did you mean {nearest!r}?")


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("shape", "weights", "works"),
    [
        (Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "queen", True),
        (Point(0.5, 0.5), "knn:3", True),
        (Point(0.5, 0.5), "queen", False),
        (Polygon(), "knn:3", False),
    ],
)
def test_odd_geometries_without_a_crs(fit, squares, shape, weights, works):
    squares.loc[1001, "geometry"] = shape
    squares.set_crs(None, allow_override=True).to_file("odd.gpkg")
    result = fit(data="odd.gpkg --id code", weights=weights)
    assert result.json["places"] == 36 if works else "1001" in result.error


@pytest.mark.parametrize(
    ("encoding", "style", "flags"),
    [
        ("utf-8-sig", {}, ""),
        ("utf-16", {"sep": "\t", "na_rep": "."}, ""),
        ("cp1252", {"sep": ";", "decimal": ",", "na_rep": "NA"}, ""),
        ("cp850", {"sep": "!"}, "--encoding cp850 --separator !"),
    ],
)
def test_a_csv_saved_another_way(fit, towns, encoding, style, flags):
    table = towns.assign(größe=towns["b"].drop(1015) / 7)
    table.to_csv("towns.csv")
    expected = fit("--missing drop", "y ~ a + größe").means
    text = "Town survey\n\n" + table.to_csv(**style).replace("\n1009", "\n\n1009")
    Path("towns.csv").write_text(text, encoding, newline="\r\n")
    assert fit(f"--missing drop {flags}", "y ~ a + größe").means == same(expected)


def test_an_ambiguous_decimal_mark_names_its_flag(fit, towns):
    towns.assign(y=towns["b"] + 1, a=towns["b"] ** 2 + 1).to_csv(
        "t.csv", sep=";", float_format="%.3f"
    )
    assert "Set --decimal to" in fit(data="t.csv --id code").error
    assert fit("--decimal .", "y ~ a", data="t.csv --id code").status == 0


def test_workbooks_and_layers(fit, towns, squares):
    with pd.ExcelWriter("towns.xlsx") as book:
        for name, rows in (("old", slice(9)), ("new", slice(None))):
            towns.iloc[rows].to_excel(book, sheet_name=name, startrow=2)
            squares.iloc[rows].to_file("towns.gpkg", layer=name)
    for data, flag in (("towns.xlsx --id code", "--sheet"), ("towns.gpkg --id code", "--layer")):
        assert f"Set {flag} to" in fit(data=data).error
        assert fit(f"{flag} new", data=data).means == same(fit().means)


def test_every_form_of_a_weights_file(fit):
    graph = {i: [j for j in js if 1008 not in (i, j)] for i, js in rook_neighbors().items()}
    results = []
    for text in (gal_text(graph), gal_text(graph, "0 36 towns code"), gwt_text(graph)):
        Path("towns.gal").write_text(text, newline="\r\n")
        results.append(fit())
    assert [result.json["graphs"][0]["islands"] for result in results] == [[1008]] * 3
    assert [result.means for result in results[1:]] == [same(results[0].means)] * 2


def test_a_band_that_links_nearly_everything_is_refused(fit):
    n = 20_000
    values = np.random.default_rng(0).random((n, 5))
    pd.DataFrame(values, columns=["y", "a", "b", "east", "north"]).to_parquet("many.parquet")
    error = fit(LOCATED, data="many.parquet", weights="band:5").error
    assert f"links; the limit is {limits.MAX_LINKS:,}" in error


def test_hostile_names_stay_text(fit, towns):
    script = "<script>alert(1)</script>"
    towns.rename(columns={"a": script, "b": "=b"}, index={1001: "<script>"}).to_csv("towns.csv")
    graph = {i: [j for j in js if j != 1001] for i, js in rook_neighbors().items() if i != 1001}
    Path("=.gal").write_text(gal_text(graph | {"<script>": []}))
    assert fit("--out results", f"y ~ `{script}` + `=b`", weights="=.gal").status == 0
    page = Path("results/report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    for name in ("coefficients", "impacts"):
        with open(f"results/{name}.csv", newline="") as file:
            assert "'=b" in [row[0] for row in csv.reader(file)]


def test_a_table_takes_its_shapes_from_another_file(cli, fit, towns, squares):
    squares[["geometry"]].rename_axis("key").iloc[::-1].to_file("map.gpkg")
    expected = fit().parameters
    result = fit(data="towns.csv --id code --shapes map.gpkg --shapes-id key", weights="rook")
    assert result.parameters == pytest.approx(expected)
    scope = {}
    exec(result.json["python"], scope)
    assert scope["data"].geometry.equals(squares.geometry)
    assert "--shapes-id names" in fit(data="towns.csv --id code --shapes map.gpkg").error
