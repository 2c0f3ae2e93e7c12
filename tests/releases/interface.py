"""Describe what programs may rely on, through the public interface alone.

To freeze a release, check it out and run ``python -m tests.releases.interface``. That writes
``<version>.json`` beside this file, and `test_releases.py` then holds every later commit to it.
"""

import contextlib
import inspect
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer
import xarray as xr

import spatial_zoo as sz
from spatial_zoo.cli import main
from spatial_zoo.cli.app import app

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


SECTIONS = {part.__name__: part for part in (signatures, errors, flags, fits, results, evidence)}


def describe(section):
    with warnings.catch_warnings(action="ignore"):
        return json.loads(json.dumps(SECTIONS[section]()))


def as_text(release):
    """Write each name on a line of its own."""

    def lines(entries):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items())

    parts = (f' "{name}": {{\n{lines(entries)}\n }}' for name, entries in release.items())
    return "{\n" + ",\n".join(parts) + "\n}\n"


if __name__ == "__main__":
    text = as_text({section: describe(section) for section in SECTIONS})
    # A frozen release is never written again.
    with Path(__file__).with_name(f"{sz.__version__}.json").open("x", encoding="utf-8") as file:
        file.write(text)
