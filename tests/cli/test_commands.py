import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.specification.model_types import MODEL_TYPES
from tests.cli.helpers import gal_text, gwt_text, rook_neighbors

TOWNS = "compare towns.csv --id code --coordinates east,north --formula y~a+b --format json"
RELEASE = json.loads((Path(__file__).parents[1] / "releases/0.1.0.json").read_text("utf-8"))


def pairs(entries):
    return {(entry["model"], entry["weights"]) for entry in entries}


def test_the_demo_ranks_the_zoo_and_prints_the_best_models_coefficients(cli):
    result = cli("compare --priors adaptive")
    assert (result.status, "Warning" in result.err) == (0, False)
    lines = result.out.splitlines()
    first = lines.index("Posterior model probabilities") + 3
    ranked = [line.split()[0] for line in lines[first : lines.index("", first)]]
    assert sorted(ranked) == sorted(RELEASE["evidence"])
    assert f"Best model: {ranked[0]} " in result.out
    assert any(line.startswith("log(LSTAT) ") for line in lines)
    assert "Comparing 14 models" in result.err


def test_priors_that_disagree_are_shown_side_by_side(cli):
    command = "compare boston --model sar,sdm"
    default = cli(f"{command} --format json")
    adaptive = cli(f"{command} --format json --priors adaptive")
    assert "--priors adaptive" in default.err and "check_priors" not in default.err
    assert "Warning" not in adaptive.err
    for own, other, name in ((default, adaptive, "adaptive"), (adaptive, default, "default")):
        shown = {row["model"]: row[f"probability_{name}"] for row in own.json["comparison"]}
        right = {row["model"]: row["probability"] for row in other.json["comparison"]}
        assert shown == pytest.approx(right, abs=1e-3)
    assert [row["name"] for row in adaptive.json["coefficients"][-2:]] == [
        "width[terms]",
        "width[lags]",
    ]
    assert re.search("default prior +adaptive prior", cli(command).out)
    assert "adaptive prior" not in cli("compare boston --model sar,sem").out


def test_listings_and_help_do_not_load_pymc():
    script = """
import sys
from spatial_zoo.cli import main
for words in ("--help", "--version", "models", "datasets", "fit --help", "compare --help"):
    try:
        main(words.split())
    except SystemExit as stop:
        assert stop.code == 0
assert not {"pymc", "pytensor"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    for expected in (
        "spatial-zoo fit columbus",
        f"spatial-zoo {sz.__version__}",
        "mess_durbin",
        "columbus",
    ):
        assert expected in result.stdout


def test_listings_as_json(cli):
    assert [entry["name"] for entry in cli("models --format json").json] == list(MODEL_TYPES)
    expected = sz.datasets.available().reset_index().to_dict("records")
    assert cli("datasets --format json").json == expected


def test_the_newer_fields_serve_a_gaussian_response_by_name(cli):
    found = cli("compare columbus --model icar,bym2,leroux --format json").json
    assert pairs(found["comparison"]) == {("bym2", "bundled"), ("leroux", "bundled")}
    assert [(x["model"], "--model bym2" in x["reason"]) for x in found["left_out"]] == [
        ("icar", True)
    ]
    assert (found["method"], found["risks"], found["response_impacts"]) == ("exact", None, None)


def test_compare_agrees_with_the_library(cli):
    found = cli("compare columbus --model sar,sem --model linear --seed 3 --format json").json
    given = "CRIME ~ INC + HOVAL", sz.datasets.load("columbus"), sz.datasets.weights("columbus")
    models = {name: getattr(sz, name)(*given) for name in ("sar", "sem", "linear")}
    table = sz.compare(models, random_seed=3)
    assert [row["model"] for row in found["comparison"]] == list(table.index)
    assert [row["probability"] for row in found["comparison"]] == pytest.approx(
        table["probability"].tolist()
    )
    beta = sz.fit(models[table.index[0]], random_seed=3).posterior["beta"].sel(coef="INC")
    assert found["coefficients"][1]["mean"] == pytest.approx(float(beta.mean()))


def test_the_json_keys_are_those_documented(fit):
    found, page = (
        fit().json,
        (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8"),
    )
    keys = {*found, *found["diagnostics"], *found["graphs"][0]}
    keys |= {*found["coefficients"][0], *found["impacts"][0]}
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_impossible_pairs_are_left_out_and_linear_comes_once(cli, towns):
    graphs = "--weights knn:3 --weights symmetric:knn:3 --weights learned:2-3:1"
    found = cli(f"{TOWNS} --model linear,mess,wcar {graphs}").json
    assert pairs(found["left_out"]) == {("wcar", "knn:3"), ("wcar", "learned:2-3:1")}
    assert "symmetric:knn" in found["left_out"][0]["reason"]
    assert len(found["comparison"]) == 5
    assert {("linear", None), ("wcar", "symmetric:knn:3")} < pairs(found["comparison"])


@pytest.mark.parametrize(
    ("options", "kept"),
    [("--durbin", {"slx", "sdm"}), ("--formula y~1", {"linear", "sar"})],
)
def test_one_model_is_not_counted_under_two_names(cli, towns, options, kept):
    found = cli(f"{TOWNS} --model linear,slx,sar,sdm --weights towns.gal {options}").json
    assert {row["model"] for row in found["comparison"]} == kept
    assert ["the same as" in row["reason"] for row in found["left_out"]] == [True, True]


def test_an_improper_preset_narrows_the_default_models(cli, towns):
    found = cli(f"{TOWNS} --weights towns.gal --priors jeffreys").json
    left_out = {row["model"] for row in found["left_out"]}
    assert left_out == {"slx", "sdm", "sdem", "gnm", "mess", "mess_error", "mess_durbin"}


def test_a_failed_model_is_named_and_the_rest_are_ranked(cli, towns, monkeypatch):
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.selection import assessment

    def failing(model, real=assessment.marginal_likelihood, **options):
        if spec_of(model).model_type.name == "sem":
            raise np.linalg.LinAlgError("singular")
        return real(model, **options)

    monkeypatch.setattr(assessment, "marginal_likelihood", failing)
    found = cli(f"{TOWNS} --model sar,sem --weights towns.gal").json
    assert pairs(found["failed"]) == {("sem", "towns.gal")}
    assert [row["probability"] for row in found["comparison"]] == [1]
    assert (
        "Failed: sem (towns.gal)."
        in cli(f"{TOWNS} --model sar,sem --weights towns.gal --format table").out
    )


def test_each_kind_of_weights(cli, squares):
    squares.to_file("squares.gpkg")
    kinds = ["queen", "rook", "knn:3", "band:1", "mutual:knn:1", "towns.gal"]
    words = "compare squares.gpkg --id code --formula y~a --model slx --format json"
    found = cli(words, *(f"--weights={kind}" for kind in kinds)).json
    links = {graph["weights"]: graph["links"] for graph in found["graphs"]}
    assert links == dict(zip(kinds, [220, 120, 108, 120, 2, 120], strict=True))
    assert cli(words).json["weights"] == "queen"


def test_the_third_column_of_a_gwt_file(fit):
    Path("far.gwt").write_text(gwt_text(rook_neighbors(), lambda i, j: 1 + j % 4))
    assert "binary:FILE; weighted:FILE" in fit(weights="far.gwt").err
    assert fit(weights="binary:far.gwt").means == pytest.approx(fit().means)
    weighted = fit(weights="weighted:far.gwt")
    assert "Warning" not in weighted.err
    assert weighted.means != pytest.approx(fit().means, rel=1e-3)


def test_a_weights_file_is_never_matched_by_position(fit, towns):
    expected = fit().parameters
    # These ids are also the numbers of the rows, which would match without complaint.
    shifted = {i - 1001: [j - 1001 for j in js] for i, js in rook_neighbors().items()}
    towns.set_axis(towns.index - 1001).sample(frac=1, random_state=1).to_csv("towns.csv")
    Path("towns.gal").write_text(gal_text(shifted))
    assert "--id COLUMN" in fit(data="towns.csv").error
    Path("towns.gal").write_text(gal_text(shifted, "0 36 towns POLY_ID"))
    assert "'POLY_ID', which the data lack" in fit(data="towns.csv").error
    Path("towns.gal").write_text(gal_text(shifted, "0 36 towns CODE"))
    result = fit(data="towns.csv")
    assert result.parameters == pytest.approx(expected, rel=1e-5)
    assert "by the column 'code'" in result.err


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--priors conjugate --no-standardize", {"priors": "conjugate", "standardize": False}),
        ("--durbin-term a --case-weights b", {"durbin": ["a"], "case_weights": "b"}),
        ("--splines 2 --tensor --durbin", {"splines": sz.Splines(2, tensor=True), "durbin": True}),
    ],
)
def test_options_reach_the_factory(fit, towns, options, keywords):
    found = fit(f"--coordinates east,north {options}", model="mess").means
    graph = sz.weights.read("towns.gal")
    model = sz.mess("y ~ a + b", towns, graph, coordinates=("east", "north"), **keywords)
    beta = sz.fit(model, 200, 1, random_seed=0).posterior["beta"].mean(("chain", "draw"))
    assert {name: found[name] for name in beta["coef"].values} == pytest.approx(
        beta.to_series().to_dict()
    )


def test_a_linear_models_residuals_are_checked_on_the_graph_given(cli, fit):
    assert fit(model="linear").json["diagnostics"]["moran_p_value"] < 0.05
    alone = cli("fit towns.csv --model linear --formula y~a --format json").json
    assert (alone["graphs"], alone["diagnostics"]["moran_i"]) == ([], None)


def test_learned_weights(fit):
    found = fit("--coordinates east,north", model="mess", weights="learned:3-6:0.7-0.9").means
    assert 3 < found["neighbors"] < 6
    assert 0.7 < found["decay"] < 0.9


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("fit", "Name the data"),
        ("fit columbus", "--model sar"),
        ("fit columbus --model sar --model sem", "use compare"),
        ("fit colombus --model sar", "Did you mean 'columbus'"),
        ("compare town.csv", "Did you mean 'towns.csv'"),
        ("compare towns.csv", "columns include: code, y, a"),
        ("compare towns.csv --formula y~a", "--coordinates X,Y"),
        ("compare towns.csv --formula y~a --weights knn:3", "Add --coordinates X,Y"),
        ("compare towns.csv --formula y~a --weights learned", "Add --coordinates X,Y"),
        ("compare towns.csv --formula y~a --weights bundled", "Only the example"),
        ("compare towns.csv --formula y~a --coordinates east,north", "--weights knn:7"),
        ("compare towns.csv --coordinates east", "--coordinates x,y"),
        ("compare towns.csv --id cod", "which --id names. Did you mean 'code'"),
        ("compare towns.csv --sheet one", "--sheet does not apply"),
        ("compare towns.csv --layer one", "--layer does not apply"),
        ("compare columbus --id POLYID", "is an example data set"),
        ("compare columbus --weights queeen", "Did you mean 'queen'"),
        ("compare columbus --weights knn:many", "like knn:7"),
        ("compare columbus --weights learned:5-2", "learned:1-30"),
        ("compare columbus --weights symmetric:learned", "cannot be made symmetric"),
        ("compare columbus --tensor", "Add --splines"),
        ("compare columbus --overwrite", "Add --out"),
        ("compare columbus --draws 99999999", "the limit is"),
        ("compare columbus --model sar,sdm --priors flat", "Use --priors adaptive"),
        ("fit columbus --model sar --likelihood student_t --method exact", "Use --method fast"),
        ("fit columbus --model sar --nu 4", "--nu belongs to --likelihood student_t"),
        ("fit columbus --model sar --likelihood binomial", "needs --trials,"),
        ("fit columbus --model sar --trials INC", "--trials belongs to"),
        ("fit columbus --model sar --exposure INC", "leave --exposure out"),
        ("compare sids --formula SID74~1 --exposure BIR74", "Add --likelihood poisson, or"),
        ("compare sids --formula SID74~1 --likelihood poisson,poison", "Did you mean 'poisson'"),
        ("compare sids --formula SID74~1 --likelihood poisson,normal", "likelihoods of counts"),
        ("fit sids --model icar --likelihood poisson,probit", "one --likelihood"),
        ("fit columbus --model bym2 --likelihood student_t", "Use --model leroux"),
        ("compare columbus --threshold 2", "leave --threshold out"),
        ("compare sids --likelihood poisson --reference nan", "must be a positive number"),
        ("compare columbus --weights learned --connect", "Leave --connect out"),
        ("compare towns.csv --formula y~a --id code --weights towns.gal --connect", "X,Y"),
        ("fit columbus --model sar --censored INC,", "--censored bounds missing"),
        ("fit columbus --model sar --weights learned", "--weights learned works with mess"),
        ("fit columbus --model sar --target-accept 2", "between 0 and 1"),
    ],
)
def test_a_mistake_gets_one_message_in_terms_of_flags(cli, towns, words, advice):
    assert advice in cli(words).error


def test_markup_and_escapes_in_the_users_text_stay_text(cli, fit, towns):
    assert "'[/red]'" in cli("fit columbus --model [/red]").error
    usage = cli("fit columbus --x[/red]")
    assert (usage.status, "[/red]" in usage.err) == (2, True)
    towns["kind"] = ["a", "[/b]:smile:", "b\x1b[2J"] * 12
    towns.to_parquet("towns.parquet")
    printed = fit("--format table", "y ~ 0 + kind", data="towns.parquet").out
    assert "kind[[/b]:smile:]" in printed
    assert "kind[b\\x1b[2J]" in printed


def test_quiet_hides_progress(fit):
    assert (fit().err.splitlines()[0], fit("--quiet").err) == ("Reading towns.csv ...", "")


def test_ctrl_c_stops_even_a_sampler_that_would_return_its_draws_so_far(fit, monkeypatch):
    def sampler(*args, real=sz.fit, **options):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            return real(*args, **options)

    monkeypatch.setattr(sz, "fit", sampler)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = fit("--out results")
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.out, Path("results").exists()) == (130, "", False)
    assert result.err.endswith("Interrupted.\n")


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as a bad argument")
def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "spatial_zoo", "datasets"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


def test_counts_are_compared_and_fitted_by_the_fast_engine(cli):
    options = "--likelihood poisson --exposure BIR74 --method fast --out results --format json"
    found = cli(f"compare sids --formula SID74~1 --model linear,sem {options}").json
    assert [row["model"] for row in found["comparison"]] == ["sem", "linear"]
    assert (found["method"], found["diagnostics"]["divergences"]) == ("ep", None)
    assert found["diagnostics"]["ep_error"] < 0.1
    assert "Expectation propagation gave 4,000" in Path("results/report.html").read_text("utf-8")
    saved = {}
    exec(found["python"], saved)
    assert saved["idata"].posterior["field"].shape == (4, 1000, 100)


def test_importance_sampling_reports_its_check(cli):
    result = cli("fit columbus --model sem --likelihood student_t --method fast")
    assert "with a Pareto k of" in " ".join(result.out.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "response", "variable"),
    [
        ("--likelihood student_t", "y", "nu"),
        ("--likelihood poisson --exposure b", "count", "field"),
        ("--likelihood binomial --trials size", "count", "field"),
        ("--censored low,", "capped", "y_missing"),
    ],
)
def test_models_that_need_nuts(fit, towns, options, response, variable):
    limit = towns["y"].quantile(0.85)
    capped, count = towns["y"].where(towns["y"] < limit), (towns["y"].rank() // 4).astype(int)
    towns.assign(count=count, size=12, low=limit, capped=capped).to_csv("towns.csv")
    extra = f"{options} --coordinates east,north --chains 2 --tune 300 --out results"
    found = fit(extra, f"{response} ~ a").json
    assert (found["method"], found["diagnostics"]["max_r_hat"] < 1.5) == ("nuts", True)
    saved = {}
    exec(found["python"], saved)
    assert variable in saved["idata"].posterior
    total = sz.impacts(saved["model"], saved["idata"])["total"].mean()
    assert float(total) == pytest.approx(found["impacts"][2]["mean"])
