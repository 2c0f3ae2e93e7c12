"""Describe what programs may rely on, through the public interface alone.

To freeze a release, check it out and run ``python -m tests.releases.interface``. That writes
``<version>.json`` beside this file and draws in ``tests/data/draws_<version>``, and
`test_releases.py` then holds every later commit to them. An argument gives the record another name.

==========  =======  ================================================
record      commit   note
==========  =======  ================================================
0.1.0.json  9a78fad  It has no saved draws but ``draws_format_1.nc``.
0.2.0.json  3625987  That commit still calls itself 0.1.0.
==========  =======  ================================================
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer
import xarray as xr

import spatial_zoo as sz
from spatial_zoo.cli import main
from spatial_zoo.cli.app import app
from tests.releases import saved
from tests.releases.models import EXAMPLES, GRAPH, ROWS

FORMULA = "CRIME ~ INC + HOVAL"
FACTORIES = ("linear", "slx", "mess", "mess_durbin", "mess_error", "sar", "sdm", "sem", "sdem")
FACTORIES += ("sac", "gnm", "hcar", "wcar", "acar")
# A few steps, interpreted: only the names in the result matter.
BRIEF_CHAIN = {
    "tune": 0,
    "nuts_sampler": "pymc",
    "init": "adapt_diag",
    "nuts": {"max_treedepth": 1},
    "compile_kwargs": {"mode": "FAST_COMPILE"},
    "compute_convergence_checks": False,
}


def columbus():
    data = sz.datasets.load("columbus")
    return data, sz.weights.contiguity(data)


def public_objects():
    for name in sz.__all__:
        found = getattr(sz, name)
        if inspect.ismodule(found):
            yield from ((f"{name}.{inner}", getattr(found, inner)) for inner in found.__all__)
        else:
            yield name, found


def signatures():
    """Each function's and class's parameters: kind, place if it has one, and default."""

    def parameter(place, p):
        described = {"kind": p.kind.name}
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            described["place"] = place
        if p.default is not p.empty:
            described["default"] = repr(p.default)
        return described

    return {
        name: {p.name: parameter(i, p) for i, p in enumerate(parameters)}
        for name, found in public_objects()
        if not name.startswith("errors.")
        for parameters in [inspect.signature(found).parameters.values()]
    }


def errors():
    """The classes that catch each error and warning."""
    classes = {name: getattr(sz.errors, name) for name in sz.errors.__all__}
    return {name: [base.__name__ for base in found.__mro__] for name, found in classes.items()}


def flags():
    """Each command's arguments and flags."""

    def parameter(p):
        described = {"repeats": p.multiple, "switch": getattr(p, "is_flag", False)}
        return described if p.required else described | {"default": str(p.default)}

    root = typer.main.get_command(app)
    return {
        name: {flag: parameter(p) for p in command.params for flag in p.opts}
        for name, command in {"": root, **root.commands}.items()
    }


def shape_of(result):
    """The names in a result: groups, variables with their dims, columns, attributes or keys."""
    if isinstance(result, xr.DataTree):
        return {name: shape_of(group.to_dataset()) for name, group in result.children.items()}
    if isinstance(result, xr.Dataset):
        variables = {name: " ".join(x.dims) for name, x in result.items()}
        return {"variables": variables, "attrs": list(result.attrs)}
    if isinstance(result, xr.DataArray):
        return {"dims": " ".join(result.dims), "attrs": list(result.attrs)}
    if isinstance(result, pd.DataFrame):
        names = {"columns": list(result), "attrs": list(result.attrs)}
        return names | {"index": " ".join(map(str, result.index.names))}
    if isinstance(result, pd.Series):
        return list(result.index)
    if isinstance(result, dict):
        return {key: shape_of(value) for key, value in result.items()}
    if isinstance(result, list):
        return shape_of(result[0]) if result and isinstance(result[0], dict) else []
    if type(result).__module__.startswith("spatial_zoo"):
        return [name for name in dir(result) if not name.startswith("_")]
    return []


def fits():
    """The groups and variables of a fit, for each kind of model."""
    data, w = columbus()
    gaps = data.assign(CRIME=data.CRIME.mask(np.arange(len(data)) < 2))
    learned = sz.weights.LearnedKNN(range(2, 5))
    exact = {name: getattr(sz, name)(FORMULA, data, w) for name in FACTORIES}
    exact["learned"] = sz.mess(FORMULA, data, learned)
    sampled = {
        "student_t": sz.sar(FORMULA, gaps, w, likelihood="student_t", missing="impute"),
        "negative_binomial": sz.linear(
            "round(CRIME) ~ INC", gaps, likelihood="negative_binomial", missing="impute"
        ),
    }
    found = {name: shape_of(sz.fit(model, 2, 1)) for name, model in exact.items()}
    for name, model in sampled.items():
        found[name] = shape_of(sz.fit(model, 2, 1, random_seed=0, **BRIEF_CHAIN))
        # The rest of what a sampler records is PyMC's to change.
        statistics = found[name]["sample_stats"]["variables"]
        found[name]["sample_stats"] = {"variables": {"diverging": statistics["diverging"]}}
        ours = set(found["sar"]["posterior"]["attrs"])
        for group in ("posterior", "observed_data"):
            found[name][group]["attrs"] = sorted(ours.intersection(found[name][group]["attrs"]))
    return found


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*arguments, "--format", "json"])
    return json.loads(out.getvalue())


def results():
    """The columns, variables and attributes of every other result."""
    data, w = columbus()
    models = {name: getattr(sz, name)(FORMULA, data, w) for name in ("mess", "sem", "sdem")}
    model, idata = models["mess"], sz.fit(models["mess"], 50, 2, random_seed=0)
    table = sz.compare({"mess": model}, criteria=True, random_seed=0)
    effects = sz.impacts(model, idata)
    estimates = sz.fit_ml(models["sem"])
    fitted = sz.sem(FORMULA, data[:-2], sz.weights.knn(data[:-2], 4))
    learned = sz.mess(FORMULA, data, sz.weights.LearnedKNN(range(2, 4)))
    found = {
        "compare": table,
        "marginal_likelihood": sz.marginal_likelihood(model),
        "average": sz.average(table, {"mess": effects}),
        "loo": sz.loo(model, idata).elpd_i,
        "information_criteria": sz.information_criteria(model, idata),
        "impacts": effects,
        "impacts_by_order": sz.impacts_by_order(model, idata),
        "impacts_summary": sz.impacts_summary(effects),
        "spillover": sz.spillover(model, idata, data.index[0], "INC"),
        "predict": sz.predict(fitted, sz.fit(fitted, 5), data[-2:], sz.weights.knn(data, 4)),
        "residuals": sz.residuals(model, idata),
        "moran": sz.moran(model, idata),
        "correlations": sz.correlations(model, idata, data.index[0]),
        "sign_disagreement": sz.sign_disagreement(model, idata),
        "fit_ml": estimates,
        "fit_ml.params": estimates.params,
        "fit_ml.optima": estimates.optima,
        "fit_ml.summary": estimates.summary(),
        "hausman_test": sz.hausman_test(estimates),
        "likelihood_ratio_test": sz.likelihood_ratio_test(estimates, sz.fit_ml(models["sdem"])),
        "drop_terms": sz.drop_terms(model),
        "drop_places": sz.drop_places(model),
        "profile_weights": sz.profile_weights(learned),
        "Splines": sz.Splines(3),
        "weights.LearnedKNN": sz.weights.LearnedKNN(),
        "datasets.available": sz.datasets.available(),
        "spatial-zoo compare": printed("compare", "columbus", "--model", "sar,sem", "--quiet"),
        "spatial-zoo models": printed("models"),
        "spatial-zoo datasets": printed("datasets"),
    }
    installed = sz.datasets.available().query("not downloaded").index
    found |= {f"datasets.load({n})": sz.datasets.load(n) for n in installed}
    return {name: shape_of(result) for name, result in found.items()}


def evidence():
    """The log marginal likelihood of each factory on Columbus, under the default prior."""
    data, w = columbus()
    models = {name: getattr(sz, name)(FORMULA, data, w) for name in FACTORIES}
    return {name: sz.marginal_likelihood(m, "quadrature").log_value for name, m in models.items()}


def fit_of(name):
    return sz.fit(EXAMPLES[name].model, saved.DRAWS, saved.CHAINS, method="fast", random_seed=0)


def example_fits():
    """The groups and variables of a fit of counts, groups, rows in places or a panel."""
    return {name: shape_of(fit_of(name)) for name in EXAMPLES}


def example_evidence():
    """Their log marginal likelihoods, which are Monte Carlo estimates."""
    found = {name: sz.marginal_likelihood(e.model, random_seed=0) for name, e in EXAMPLES.items()}
    return {name: {"values": [x.log_value], "mcse": [x.mcse]} for name, x in found.items()}


def example_results():
    """The columns, variables and attributes of the results that such models have."""
    risks, panel, rows, dynamic = (
        (EXAMPLES[name].model, fit_of(name))
        for name in ("poisson_sar", "panel_fixed_sem", "area_poisson_bym2", "panel_dynamic_sar")
    )
    subsets = sz.subsets(EXAMPLES["adaptive_sdm"].model)
    ranked = sz.compare(subsets, random_seed=0)
    data, w = columbus()
    rivals = {name: getattr(sz, name)(FORMULA, data, w) for name in ("sar", "sdm")}
    apart = sz.weights.knn(data, 1)
    found = {
        "compare(subsets)": ranked,
        "inclusion": sz.inclusion(ranked, subsets),
        "compare(check_priors)": sz.compare(rivals, check_priors=True, random_seed=0),
        "weights.connect(return_links)": sz.weights.connect(apart, data, return_links=True)[1],
        "impacts(scale)": sz.impacts(*risks, scale="response"),
        "impacts(by_place)": sz.impacts(*risks, by_place=True),
        "impacts(horizon)": sz.impacts(*dynamic, horizon="long"),
        "spillover(scale)": sz.spillover(*risks, 0, "a", scale="response"),
        "spillover(period)": sz.spillover(*dynamic, 0, "a", period=1),
        "fitted(per_exposure)": sz.fitted(*risks, per_exposure=True),
        "moran(by_period)": sz.moran(*panel, by_period=True),
        "fixed_effects": sz.fixed_effects(*panel),
        "stability": sz.stability(*dynamic),
        "predict(panel)": sz.predict(*dynamic, *EXAMPLES["panel_dynamic_sar"].to_predict),
        "predict(rows)": sz.predict(*rows, *EXAMPLES["area_poisson_bym2"].to_predict),
        "fit_ml(panel)": sz.fit_ml(panel[0]).params,
    }
    for layout, fit in (("places", risks), ("panel", panel), ("rows", rows)):
        found[f"fitted({layout})"] = sz.fitted(*fit)
        found[f"residuals({layout})"] = sz.residuals(*fit)
        found[f"loo({layout})"] = sz.loo(*fit).elpd_i
        found[f"information_criteria({layout})"] = sz.information_criteria(*fit)
        exceedance = sz.exceedance(*fit)
        found[f"exceedance({layout})"] = exceedance.to_frame()
        found[f"exceedance({layout}).attrs"] = exceedance.attrs
    return {name: shape_of(result) for name, result in found.items()} | {"subsets": list(subsets)}


COMMANDS = {
    "counts": "compare places.csv --id place --formula cases~a --model icar,bym2 "
    "--likelihood poisson --exposure expected",
    "rows": "fit rows.csv --area place --formula y~a+(1|g) --model sem",
    "panel": "fit rows.csv --area place --time period --formula y~a --model sar "
    "--fixed-effects area --dynamic",
}


def commands():
    """The keys that the command prints for such models, and the files and columns it writes."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ROWS.to_csv("rows.csv", index=False)
        ROWS[ROWS.period == 0].to_csv("places.csv", index=False)
        links = [f"{i} {j} 1" for i, j in zip(*GRAPH.nonzero(), strict=True)]
        Path("grid.gwt").write_text("\n".join([f"0 {len(GRAPH)} grid place", *links, ""]))
        for name, words in COMMANDS.items():
            words += f" --weights grid.gwt --draws 100 --seed 0 --quiet --out {name}"
            found[f"{name}: printed"] = shape_of(printed(*words.split()))
            found[f"{name}: written"] = {
                file.name: list(pd.read_csv(file)) if file.suffix == ".csv" else []
                for file in sorted(Path(name).iterdir())
            }
    return found


def saved_draws(release):
    """What is in each file of draws that `release` saved, and what the readers make of it."""
    found = {}
    for name, example in EXAMPLES.items():
        if (path := saved.path_of(release, name)).exists():
            idata = sz.load_draws(path)
            found[f"{name}: contents"] = saved.contents(idata)
            found |= {f"{name}: {key}": x for key, x in saved.readings(example, idata).items()}
    return found


PARTS = signatures, errors, flags, fits, results, evidence
PARTS += example_fits, example_evidence, example_results, commands, saved_draws
SECTIONS = {part.__name__: part for part in PARTS}


def describe(section, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return json.loads(json.dumps(SECTIONS[section](*arguments)))


def as_text(release):
    """Write each name on a line of its own."""

    def lines(entries):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items())

    parts = (f' "{name}": {{\n{lines(entries)}\n }}' for name, entries in release.items())
    return "{\n" + ",\n".join(parts) + "\n}\n"


def freeze(release):
    """Write the draws and the record. Neither replaces a file: a frozen release stays as it is."""
    for name in EXAMPLES:
        path = saved.path_of(release, name)
        path.parent.mkdir(exist_ok=True)
        sz.save_draws(fit_of(name), path)
    record = {section: describe(section) for section in SECTIONS if section != "saved_draws"}
    record["saved_draws"] = describe("saved_draws", release)
    with Path(__file__).with_name(f"{release}.json").open("x", encoding="utf-8") as file:
        file.write(as_text(record))


if __name__ == "__main__":
    freeze(sys.argv[1] if sys.argv[1:] else sz.__version__)
