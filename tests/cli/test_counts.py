"""Counts and binary responses."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from shapely.affinity import translate

import spatial_zoo as sz
from spatial_zoo.cli import defaults
from spatial_zoo.inference import nuts
from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.latent_posterior import LatentPosterior
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.likelihoods import LIKELIHOODS

COMPARE = "compare map.gpkg --id code --draws 200 --chains 1 --format json"
COUNTS = f"{COMPARE} --formula cases~a --likelihood poisson --exposure people"


@pytest.fixture(autouse=True)
def counts(squares, tmp_path, monkeypatch):
    """The towns with cases and populations, in map.gpkg. No run here may reach NUTS."""
    monkeypatch.setattr(nuts, "sample", lambda *_, **__: pytest.fail("NUTS was started"))
    people = (1000 * squares["b"]).round()
    rate = 0.004 * np.exp(0.3 * squares["a"] + 0.25 * (squares["east"] - 2.5))
    cases = np.random.default_rng(2).poisson(people * rate)
    high = (squares["y"] > squares["y"].median()).astype(int)
    table = squares.assign(people=people, cases=cases, high=high)
    table.to_file(tmp_path / "map.gpkg")
    return table


def names(entries):
    return sorted(entry["model"] for entry in entries)


def continued(found):
    saved = {}
    exec(found["python"], saved)
    return saved


def test_one_command_gives_probabilities_and_a_risk_map(cli, counts):
    found = cli(f"{COUNTS} --threshold 1.2 --out out").json
    expected = ["bym2", "icar", "leroux", "linear", "mess_error", "sem", "wcar"]
    assert (names(found["comparison"]), found["warnings"]) == (expected, [])
    assert found["comparison"][-1]["model"] == "linear"
    page = Path("out/report.html").read_text("utf-8")
    assert 'alt="Relative risk"' in page and 'alt="Exceedance"' in page

    posterior = continued(found)["idata"].posterior
    rates, overall = np.exp(posterior["field"].values[0]), counts.cases.sum() / counts.people.sum()
    means, risks = rates * counts["people"].to_numpy(), rates / overall
    right = {"id": counts.index, "observed": counts["cases"], "exposure": counts["people"]}
    for name, x in (("fitted", means), ("relative_risk", risks)):
        lower, upper = np.quantile(x, [0.025, 0.975], axis=0)
        right |= {name: x.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
    right = pd.DataFrame(right | {"exceedance": (risks > 1.2).mean(axis=0)}).reset_index(drop=True)
    for table in (pd.read_csv("out/risks.csv"), pd.DataFrame(found["risks"])):
        pd.testing.assert_frame_equal(table, right, check_dtype=False)
    slope = posterior["beta"].sel(coef="a").values[0]
    assert found["impacts"][0]["mean"] == pytest.approx(slope.mean())
    assert found["response_impacts"][0]["mean"] == pytest.approx((slope * means.mean(1)).mean())

    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8")
    assert [key for key in right if f"`{key}`" not in page] == []


def test_the_reference_rate_divides_the_risks(cli):
    found = cli(f"{COUNTS} --model icar --reference 0.01").json
    table = pd.DataFrame(found["risks"])
    assert (found["reference"], found["threshold"]) == (0.01, 1)
    assert np.allclose(table["relative_risk"], table["fitted"] / table["exposure"] / 0.01)


def test_each_likelihood_has_the_models_of_its_kind():
    kinds = {
        "continuous": {"normal", "student_t"},
        "binary": {"probit", "bernoulli"},
        "count": {"poisson", "negative_binomial", "binomial"}
        | {"zero_inflated_poisson", "zero_inflated_negative_binomial"},
    }
    for kind, likelihoods in kinds.items():
        for name in likelihoods:
            found = [row.name for row in defaults.default_types(LIKELIHOODS[name])]
            assert found == list(defaults.DEFAULT_MODELS[kind])


def test_a_probit_gets_impacts_on_the_probability(cli):
    command = f"{COMPARE} --formula high~a --likelihood probit --model icar,sar"
    found = cli(command).json
    assert (names(found["comparison"]), names(found["left_out"])) == (["sar"], ["icar"])
    model = continued(found)["model"]
    effects = sz.impacts(model, sz.fit(model, 200, 1, "fast", 0), scale="response")
    assert found["response_impacts"][2]["mean"] == pytest.approx(float(effects["total"].mean()))
    assert "Impacts on the probability that high is 1" in cli(f"{command} --format table").out


def test_several_likelihoods_share_a_table_and_each_takes_its_own_option(cli, counts):
    both = "--likelihood poisson,binomial,zero_inflated_poisson --trials people --model icar"
    found = cli(f"{COUNTS} {both}").json
    logs = {row["likelihood"]: row["log_marginal_likelihood"] for row in found["comparison"]}
    assert (len(logs), found["likelihood"]) == (3, next(iter(logs)))
    graph = sz.weights.contiguity(counts)
    model = sz.icar("cases ~ a", counts, graph, likelihood="binomial", trials="people")
    right = sz.marginal_likelihood(model, random_seed=1)
    assert logs["binomial"] == pytest.approx(right.log_value, abs=4 * np.sqrt(2) * right.mcse)
    assert "icar (queen, poisson)" in " ".join(cli(f"{COUNTS} {both} --format table").out.split())


def test_what_an_asymmetric_graph_does_not_allow_is_left_out(cli):
    found = cli(f"{COUNTS} --weights knn:3").json
    assert sorted(names(found["comparison"])) == ["linear", "mess_error", "sem"]
    assert ["symmetric:knn" in entry["reason"] for entry in found["left_out"]] == [True] * 4


def test_what_the_fast_engine_does_not_take_is_left_out(cli, monkeypatch):
    monkeypatch.setattr(budget, "_MOST_DENSE_VALUES", 0)
    monkeypatch.setattr(budget, "_MOST_LINKS", 0)
    found = cli(f"{COUNTS} --model mess_error,linear --weights queen --weights learned:2-3").json
    assert (names(found["comparison"]), found["failed"]) == (["linear"], [])
    dense, learned = (entry["reason"] for entry in found["left_out"])
    assert "dense algebra" in dense and "learns its weights" in learned
    assert "--method nuts" in cli(f"{COUNTS} --model mess_error").error


@pytest.mark.parametrize("step", ["__init__", "evidence", "draw"])
def test_a_failed_check_costs_one_row_and_starts_no_chain(cli, monkeypatch, step):
    command = f"{COUNTS} --model icar,sem,linear"
    best, *rest = cli(command).json["comparison"]
    real = getattr(LatentPosterior, step)

    def failing(self, *args):
        result = real(self, *args)
        if self.spec.model_type.name == best["model"]:
            raise CheckError("it is far off")
        return result

    monkeypatch.setattr(LatentPosterior, step, failing)
    found = cli(command).json
    (failed,) = found["failed"]
    assert (failed["model"], found["model"]) == (best["model"], rest[0]["model"])
    assert "it is far off. To fit it alone, use `spatial-zoo fit`" in failed["reason"]
    assert len(found["warnings"]) == 1
    shares = softmax([row["log_marginal_likelihood"] for row in found["comparison"]])
    assert [row["probability"] for row in found["comparison"]] == pytest.approx(shares)
    assert "it is far off" in cli(f"{COUNTS} --model {best['model']}").error


@pytest.mark.parametrize("words", [f"{COUNTS} --method nuts", COUNTS.replace("compare", "fit")])
def test_nuts_fits_counts_on_request_and_under_fit(cli, words):
    with pytest.raises(pytest.fail.Exception, match="NUTS was started"):
        cli(f"{words} --model linear")


def test_islands_are_linked_on_request(cli, counts):
    counts.loc[1001, "geometry"] = translate(counts.geometry[1001], -0.5, -2)
    counts.to_file("map.gpkg")
    apart = cli(f"{COUNTS} --model icar")
    assert (apart.json["graphs"][0]["islands"], "use --connect" in apart.err) == ([1001], True)
    found = cli(f"{COUNTS} --model icar --connect --out out").json
    (graph,) = found["graphs"]
    assert (graph["islands"], found["warnings"]) == ([], [])
    assert [sorted(pair) for pair in graph["added_links"]] == [[1001, 1002]]
    assert "Links added to queen" in Path("out/report.html").read_text("utf-8")
    saved = continued(found)
    assert sz.fitted(saved["model"], saved["idata"]).mean() == pytest.approx(
        pd.DataFrame(found["risks"])["fitted"].mean()
    )


def test_ids_stay_text_and_a_missing_count_has_a_risk(cli, counts):
    table = pd.DataFrame(counts).drop(columns="geometry").astype({"cases": float})
    table.index = pd.Index([f"=<b>{code}" for code in table.index], name="code")
    table.loc["=<b>1001", "cases"] = np.nan
    table.to_csv("map.csv")
    found = cli(f"{COUNTS.replace('gpkg', 'csv')} --model linear --missing impute --out out").json
    assert (found["risks"][0]["observed"], found["risks"][0]["fitted"] > 0) == (None, True)
    assert pd.read_csv("out/risks.csv")["id"][0] == "'=<b>1001"
    page = Path("out/report.html").read_text("utf-8")
    assert "=&lt;b&gt;" in page and "<b>" not in page


def test_the_new_files_are_guarded_and_replaced_like_the_others(cli):
    command = f"{COUNTS} --model linear --out out --overwrite"
    Path("out").mkdir()
    Path("out/risks.csv").write_text("mine")
    refused = cli(command)
    assert ("risks.csv" in refused.error, "Comparing" in refused.err) == (True, False)
    Path("out/risks.csv").unlink()
    assert cli(command).status == 0
    listed = set(json.loads(Path("out/results.json").read_text())["files"])
    assert {"risks.csv", "response_impacts.csv"} < listed == {x.name for x in Path("out").iterdir()}
    assert cli(f"{COMPARE} --formula y~a --model linear --out out --overwrite").status == 0
    assert not Path("out/risks.csv").exists()


def test_suppressed_counts_are_bounded_by_numbers(fit, towns):
    counts = (towns["b"] * 3).round().astype(int)
    towns.assign(k=counts.astype(str).mask(counts < 6, "Suppressed")).to_csv("towns.csv")
    flags = "--likelihood poisson --method fast"
    assert "as in --censored 0,9" in fit(flags, formula="k ~ 1", model="sem").err
    result = fit(f"{flags} --censored 0,5", formula="k ~ 1", model="sem")
    assert "censored=(0.0, 5.0)" in result.json["python"]
