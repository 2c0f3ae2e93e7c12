import base64
import json
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.report import tables, words
from spatial_zoo.report.page import render
from spatial_zoo.report.results import Results, to_json


class Page(HTMLParser):
    def __init__(self, results):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(render(results))
        self.pictures = {a["alt"]: a["src"] for tag, a in self.tags if tag == "img"}

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def fitted(name, formula="CRIME ~ INC + HOVAL", weights=None, **options):
    data, weights = sz.datasets.load("columbus"), weights or sz.datasets.weights("columbus")
    model = getattr(sz, name)(formula, data, weights, **options)
    idata = sz.fit(model, 400, 1, random_seed=1)
    return Results.of(model, idata, data, {"w": weights}, source="c", weights="w", python="pass")


@pytest.fixture(scope="module")
def results():
    return fitted("sar")


def said(results):
    return " ".join(finding.text for finding in words.findings(results))


def test_the_page_is_complete_and_needs_nothing_else(results):
    page = Page(replace(results, warnings=["Mind <b>this</b>."]))
    assert list(page.pictures) == ["Impacts", "The response", "Raw residuals", "Filtered residuals"]
    for source in page.pictures.values():
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith("data:") for link in links)
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    for expected in ("CRIME ~ INC + HOVAL", "Islands", "Moran's I", "Mind <b>this</b>."):
        assert expected in page.text
    assert "url(" not in page.text


def test_splines_and_learned_weights_get_their_pictures():
    page = Page(fitted("mess", "CRIME ~ 1", sz.weights.LearnedKNN(range(1, 9), 1), splines=1))
    assert {"Spline trend", "Learned weights"} < set(page.pictures)
    assert "no covariates" in page.text


def test_without_geometry_the_page_says_how_to_get_maps(results):
    page = Page(replace(results, places=pd.DataFrame(results.data).drop(columns="geometry")))
    assert (list(page.pictures), "--coordinates" in page.text) == (["Impacts"], True)


def test_a_map_that_cannot_be_drawn_does_not_cost_the_page(results):
    page = Page(replace(results, places=results.data.set_geometry([None] * 49)))
    assert "could not be drawn" in page.text


def test_the_sign_of_rho_is_read_for_each_process(results):
    assert "Neighbours resemble each other" in said(results)
    assert "Neighbours resemble each other" in said(fitted("mess"))


def test_a_rho_that_cannot_be_negative_is_not_taken_as_proof_of_dependence():
    bym2, leroux = said(fitted("bym2")), said(fitted("leroux"))
    assert "share of the variance" in bym2 and "At 0 the errors are independent" in leroux
    assert "Neighbours resemble" not in bym2 + leroux


def latent(name, formula, risks=(), **options):
    data, weights = sz.datasets.load("sids"), sz.datasets.weights("sids")
    data["many"] = (data["SID74"] > 3).astype(int)
    model = getattr(sz, name)(formula, data, weights, **options)
    idata = sz.fit(model, 400, 1, "fast", random_seed=1)
    return Results.of(model, idata, data, {"w": weights}, *risks, source="", weights="w", python="")


def test_the_page_of_counts_maps_what_its_table_holds(monkeypatch):
    results = latent("icar", "SID74 ~ 1", (0.003, 1.5), likelihood="poisson", exposure="BIR74")
    drawn = []

    def choropleth(values, *args, real=sz.plots.choropleth, **options):
        drawn.append(values.to_numpy())
        return real(values, *args, **options)

    monkeypatch.setattr("spatial_zoo.plots.sheet.choropleth", choropleth)
    page = Page(results)
    assert list(page.pictures)[:4] == [
        "Relative risk",
        "Exceedance",
        "The response",
        "Observed rate",
    ]
    assert drawn[0] == pytest.approx(results.risks.table["relative_risk"].to_numpy())
    assert drawn[1] == pytest.approx(results.risks.table["exceedance"].to_numpy())
    for expected in ("has no rho", "SID74 ~ poisson(BIR74 * exp(z))", "1.5 times a rate of 0.003"):
        assert expected in page.text


def test_the_page_of_a_probit_speaks_of_probabilities():
    results = latent("sar", "many ~ log(BIR74)", likelihood="probit")
    page = Page(results)
    assert {"Fitted probability", "Exceedance", "Impacts"} < set(page.pictures)
    assert "sigma" not in results.coefficients["name"].tolist()
    for expected in ("sigma is fixed at 1", "many is 1 where z > 0", "probability that many is 1"):
        assert expected in page.text
    assert "multiplied by" not in page.text


def test_dependence_left_in_the_residuals_is_pointed_out(results):
    assert "no spatial pattern" in said(results)
    assert "more alike than the model expects" in said(fitted("linear", "CRIME ~ 1"))


@pytest.mark.parametrize(("best", "doubt"), [(0.6, True), (0.99, False)])
def test_a_close_comparison_is_not_called_clear(results, best, doubt):
    table = pd.DataFrame({"probability": [best, 1 - best]}, ["sar (w)", "sem (w)"])
    finding = words.findings(replace(results, comparison=table))[0]
    assert (finding.doubt, "sem (w)" in finding.text) == (doubt, doubt)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({}, "The chains agree"),
        ({"divergences": 3}, "--target-accept"),
        ({"max_r_hat": 1.2}, "Run longer"),
        ({"max_r_hat": float("nan")}, "Run longer"),
        ({"max_r_hat": None}, "--chains"),
        ({"min_ess": 40}, "Run longer"),
    ],
)
def test_a_chain_is_judged_by_its_diagnostics(results, change, advice):
    idata = results.idata.copy()
    idata.posterior.attrs = idata.posterior.attrs | {"method": "nuts"}
    checks = results.diagnostics | {"divergences": 0, "max_r_hat": 1.0, "min_ess": 900} | change
    assert advice in said(replace(results, idata=idata, diagnostics=checks))


def test_a_covariate_named_rho_is_kept_apart_from_the_parameter():
    data = sz.datasets.load("columbus").rename(columns={"INC": "rho"})
    model = sz.sar("CRIME ~ rho", data, sz.datasets.weights("columbus"))
    idata = sz.fit(model, random_seed=1)
    results = Results.of(model, idata, data, {}, source="c", weights="w", python="")
    assert f"rho is {float(idata.posterior['rho'].mean()):.2f}" in said(results)


def test_an_indirect_impact_that_is_zero_reads_as_zero():
    assert tables.impacts(fitted("sem", durbin=["INC"]).impacts).rows[1][2] == "0"


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1.23456, 0.034, "1.235"),
        (-0.001, 0.5, "0.00"),
        (4567.8, 120, "4568"),
        (2e-9, 1e-9, "2.00e-09"),
    ],
)
def test_numbers_are_as_precise_as_their_spread(value, sd, text):
    assert tables.numbers([value], sd) == [text]


def test_json_has_no_nan():
    assert json.loads(to_json({"a": [float("nan"), (float("inf"), 1.5)]})) == {
        "a": [None, [None, 1.5]]
    }
