"""What a run found, worked out once for the terminal, the files and the page."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.aliases import Weights
from spatial_zoo.report.checks import if_possible, moran_check, sampling_checks
from spatial_zoo.report.intercepts import Intercepts, fixed_effects, random_effects
from spatial_zoo.report.risks import Risks, has_risks
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.alignment.align import align, as_matrix
from spatial_zoo.weights.alignment.graphs import links_of
from spatial_zoo.weights.alignment.ids import find
from spatial_zoo.weights.summary import Summary, summarize

if TYPE_CHECKING:
    from pymc import Model

    from spatial_zoo.specification.spec import Specification

_STATISTICS = ["mean", "sd", "lower", "upper", "p_positive"]


@dataclass(frozen=True, eq=False)
class Results:
    """One fitted model, and the comparison that chose it if there was one.

    `graphs` leaves out learned weights. `left_out` and `failed` hold a model, weights and a
    reason. `warnings` is the run's own list, which may still grow. Over a latent field `effects`
    are on the field's scale, and there are also `response_effects` and `risks`. `places` is
    `data`, or has a row for each place where that has several. A dynamic model's `effects` are
    those of the same period, and `stability` is the probability that it has a `long_run`.
    """

    model: "Model"
    spec: "Specification"
    idata: xr.DataTree
    data: pd.DataFrame
    places: pd.DataFrame
    effects: xr.Dataset
    coefficients: pd.DataFrame
    impacts: pd.DataFrame
    diagnostics: dict[str, Any]
    graphs: Mapping[str, Summary]
    source: str
    weights: str | None
    python: str
    comparison: pd.DataFrame | None = None
    left_out: Sequence[Mapping] = ()
    failed: Sequence[Mapping] = ()
    warnings: Sequence[str] = ()
    added_links: Mapping[str, Sequence[tuple]] = field(default_factory=dict)
    response_effects: xr.Dataset | None = None
    risks: Risks | None = None
    intercepts: Sequence[Intercepts] = ()
    long_run: xr.Dataset | None = None
    stability: float | None = None

    @classmethod
    def of(
        cls,
        model: "Model",
        idata: xr.DataTree,
        data: pd.DataFrame,
        graphs: Mapping[str, Weights | LearnedKNN],
        reference: float | None = None,
        threshold: float | None = None,
        places: pd.DataFrame | None = None,
        **described: Any,
    ) -> "Results":
        """Summarise the draws and the graphs; `described` gives the remaining fields."""
        from spatial_zoo.builder.snapshot import spec_of

        spec, effects = spec_of(model), sz.impacts(model, idata)
        places = data if places is None else places
        if has_risks(spec):
            described["response_effects"] = if_possible(
                lambda: sz.impacts(model, idata, scale="response"),
                "There are no impacts on the response's scale.",
            )
            described["risks"] = if_possible(
                lambda: Risks.of(model, idata, reference, threshold), "There are no risks."
            )
        if spec.options.dynamic:
            described |= _dynamics(model, idata, effects)
        recovered = if_possible(
            lambda: fixed_effects(model, spec, idata), "The fixed effects are not shown."
        )
        described["intercepts"] = [*(recovered or ()), *random_effects(spec, idata)]
        parameters = idata["posterior"].to_dataset()[spec.priors.names]
        fixed = {
            name: _among_fitted(graph, places, spec)
            for name, graph in graphs.items()
            if not isinstance(graph, LearnedKNN)
        }
        # Beside area= alone a graph may have more places than the model, so it keeps its ids.
        spares = (graphs[name] if spec.spatial.nest else x[0] for name, x in fixed.items())
        first = next(spares, None)
        diagnostics = sampling_checks(idata, parameters) | moran_check(model, spec, idata, first)
        summaries = {name: summarize(*graph) for name, graph in fixed.items()}
        tables = _coefficients(parameters), impacts_table(effects)
        return cls(
            model, spec, idata, data, places, effects, *tables, diagnostics, summaries, **described
        )

    @property
    def label(self) -> str:
        """The fitted model's name, with its weights, and its likelihood if others were tried."""
        several = self.comparison is not None and "likelihood" in self.comparison
        likelihood = self.spec.likelihood.name if several else None
        name = self.spec.model_type.name
        return label_of({"model": name, "weights": self.weights, "likelihood": likelihood})

    @property
    def rival(self) -> str | None:
        """The other prior, if the comparison holds its probabilities because it disagrees."""
        columns = () if self.comparison is None else self.comparison.columns
        return next((k for k in ("default", "adaptive") if f"probability_{k}" in columns), None)

    @property
    def spills_over(self) -> bool:
        """Whether impacts differ from the coefficients."""
        return self.spec.model_type.lag.dependent or bool(self.spec.spatial.lagged)

    @property
    def spills_later(self) -> bool:
        """Whether long-run impacts reach the neighbours."""
        return self.spills_over or "W_lag_y" in self.spec.spatial.past_names

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables by the name that they have in JSON and as files."""
        ranked = {} if self.comparison is None else {"comparison": self.comparison}
        tables = ranked | {"coefficients": self.coefficients, "impacts": self.impacts}
        if self.response_effects is not None:
            tables["response_impacts"] = impacts_table(self.response_effects)
        if self.long_run is not None:
            tables["long_run_impacts"] = impacts_table(self.long_run)
        if self.intercepts:
            tables["intercepts"] = pd.concat([x.records for x in self.intercepts])
        return tables if self.risks is None else tables | {"risks": self.risks.table}

    def as_dict(self) -> dict[str, object]:
        """Return the results under the keys that ``docs/command-line.md`` promises."""
        attrs, sizes = self.idata["posterior"].attrs, self.idata["posterior"].sizes
        risks, added = self.risks, self.added_links
        options, panel = self.spec.options, self.spec.spatial.panel
        return {
            "spatial_zoo_version": sz.__version__,
            "data": self.source,
            "places": len(self.spec.areas),
            "rows": len(self.spec.y),
            "periods": None if panel is None else len(panel.periods),
            **{key: getattr(options, key) for key in ("area", "time", "fixed_effects", "dynamic")},
            "formula": self.spec.design.formula,
            "model": self.spec.model_type.name,
            "weights": self.weights,
            "likelihood": self.spec.likelihood.name,
            "priors": self.spec.priors.preset,
            "method": attrs["method"],
            "chains": sizes["chain"],
            "draws": sizes["draw"],
            "seed": int(attrs["random_seed"]),
            "graphs": [
                {"weights": name, **asdict(graph), "added_links": added.get(name, [])}
                for name, graph in self.graphs.items()
            ],
            "comparison": None,
            "left_out": self.left_out,
            "failed": self.failed,
            "response_impacts": None,
            "risks": None,
            "long_run_impacts": None,
            "intercepts": None,
            **{name: table.to_dict("records") for name, table in self.tables.items()},
            "impacts_scale": self.effects.attrs["scale"],
            "reference": None if risks is None else risks.reference,
            "threshold": None if risks is None else risks.threshold,
            "stability": self.stability,
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
            "python": self.python,
        }


def label_of(names: Mapping[str, str | None]) -> str:
    """Name a model with its weights and its likelihood, where it is given them."""
    details = ", ".join(filter(None, [names["weights"], names.get("likelihood")]))
    return f"{names['model']} ({details})" if details else str(names["model"])


def impacts_table(effects: xr.Dataset) -> pd.DataFrame:
    """Return a row for each covariate and kind of impact."""
    return sz.impacts_summary(effects).rename_axis(["name", "effect"]).reset_index()


def to_json(value: object) -> str:
    """Return strict JSON, in which what is not a finite number is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False, default=str)


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _among_fitted(
    graph: Weights, places: pd.DataFrame, spec: "Specification"
) -> tuple[sparse.csr_array, pd.Index]:
    """Return the graph of the places that were fitted, and their ids."""
    if spec.spatial.nest is not None:
        return as_matrix(graph), links_of(graph).ids
    matrix = align(graph, places.index)
    kept = spec.design.kept if spec.spatial.panel is None else find(spec.areas, places.index)
    in_order = np.array_equal(kept, np.arange(len(places)))
    return matrix if in_order else matrix[kept][:, kept], spec.areas


def _dynamics(model: "Model", idata: xr.DataTree, effects: xr.Dataset) -> dict[str, object]:
    """Return the probability that the process is stable, and any covariates' long-run impacts."""
    found: dict[str, object] = {
        "stability": if_possible(
            lambda: float(sz.stability(model, idata)["p_stable"]), "Stability was not checked."
        )
    }
    if effects.sizes["coef"]:
        found["long_run"] = if_possible(
            lambda: sz.impacts(model, idata, horizon="long"), "There are no long-run impacts."
        )
    return found


def _coefficients(parameters: xr.Dataset) -> pd.DataFrame:
    beta = parameters["beta"]
    # The kind tells a covariate that is called rho or sigma from the parameter.
    columns = [(name, "coefficient", beta.sel(coef=name)) for name in beta["coef"].values.tolist()]
    columns += [(name, "parameter", x) for name, x in parameters.items() if x.ndim == 2]
    for block in parameters.indexes.get("block", ()):
        columns.append((f"width[{block}]", "parameter", parameters["width"].sel(block=block)))
    rows = []
    for name, kind, draws in columns:
        x = draws.to_numpy().ravel()
        rows.append(
            [name, kind, x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), (x > 0).mean()]
        )
    return pd.DataFrame(rows, columns=["name", "kind", *_STATISTICS])
