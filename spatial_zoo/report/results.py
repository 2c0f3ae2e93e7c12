"""What a run found, worked out once for the terminal, the files and the page."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.aliases import Weights
from spatial_zoo.errors import AccuracyWarning, SpatialZooError, warn
from spatial_zoo.report.risks import Risks
from spatial_zoo.weights import LearnedKNN
from spatial_zoo.weights.align import align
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
    are on the field's scale, and there are also `response_effects` and `risks`.
    """

    model: "Model"
    spec: "Specification"
    idata: xr.DataTree
    data: pd.DataFrame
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

    @classmethod
    def of(
        cls,
        model: "Model",
        idata: xr.DataTree,
        data: pd.DataFrame,
        graphs: Mapping[str, Weights | LearnedKNN],
        reference: float | None = None,
        threshold: float | None = None,
        **described: Any,
    ) -> "Results":
        """Summarise the draws and the graphs; `described` gives the remaining fields."""
        from spatial_zoo.builder.snapshot import spec_of

        spec, effects = spec_of(model), sz.impacts(model, idata)
        if spec.likelihood.latent:
            described["response_effects"] = _if_possible(
                lambda: sz.impacts(model, idata, scale="response"),
                "There are no impacts on the response's scale.",
            )
            described["risks"] = _if_possible(
                lambda: Risks.of(model, idata, reference, threshold), "There are no risks."
            )
        parameters = idata["posterior"].to_dataset()[spec.priors.names]
        fixed = {
            name: _among_fitted(graph, data, spec)
            for name, graph in graphs.items()
            if not isinstance(graph, LearnedKNN)
        }
        first = next(iter(fixed.values()), None)
        diagnostics = _sampling(idata, parameters) | _moran(model, spec, idata, first)
        summaries = {name: summarize(matrix, spec.index) for name, matrix in fixed.items()}
        tables = _coefficients(parameters), impacts_table(effects)
        return cls(model, spec, idata, data, effects, *tables, diagnostics, summaries, **described)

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
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables by the name that they have in JSON and as files."""
        ranked = {} if self.comparison is None else {"comparison": self.comparison}
        tables = ranked | {"coefficients": self.coefficients, "impacts": self.impacts}
        if self.response_effects is not None:
            tables["response_impacts"] = impacts_table(self.response_effects)
        return tables if self.risks is None else tables | {"risks": self.risks.table}

    def as_dict(self) -> dict[str, object]:
        """Return the results under the keys that ``docs/command-line.md`` promises."""
        attrs, sizes = self.idata["posterior"].attrs, self.idata["posterior"].sizes
        risks, added = self.risks, self.added_links
        return {
            "spatial_zoo_version": sz.__version__,
            "data": self.source,
            "places": len(self.spec.y),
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
            **{name: table.to_dict("records") for name, table in self.tables.items()},
            "impacts_scale": self.effects.attrs["scale"],
            "reference": None if risks is None else risks.reference,
            "threshold": None if risks is None else risks.threshold,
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


def _if_possible[T](work: Callable[[], T], otherwise: str) -> T | None:
    try:
        return work()
    except SpatialZooError as error:
        # The fit may have taken hours, and stands without this part.
        warn(f"{otherwise} {error}", AccuracyWarning)
        return None


def _among_fitted(graph: Weights, data: pd.DataFrame, spec: "Specification") -> sparse.csr_array:
    matrix, kept = align(graph, data.index), spec.design.kept
    return matrix if len(kept) == len(data) else matrix[kept][:, kept]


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


def _sampling(idata: xr.DataTree, parameters: xr.Dataset) -> dict:
    """Return the checks of a Markov chain, or those that the fast engine made of itself."""
    attrs = idata["posterior"].attrs
    own = {"pareto_k": attrs.get("pareto_k"), "ep_error": attrs.get("ep_error")}
    if attrs["method"] != "nuts":
        worth = attrs.get("effective_sample_size")
        return {"divergences": None, "max_r_hat": None, "min_ess": worth} | own
    from arviz_stats import ess, rhat

    def values(statistics: xr.Dataset) -> pd.Series:
        return pd.Series(np.concatenate([np.ravel(x) for x in statistics.values()]))

    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "divergences": int(idata["sample_stats"].to_dataset()["diverging"].sum()),
            "max_r_hat": float(values(rhat(parameters)).max())
            if parameters.sizes["chain"] > 1
            else None,
            "min_ess": float(values(ess(parameters)).min()),
        } | own


def _moran(
    model: "Model", spec: "Specification", idata: xr.DataTree, spare: Weights | None
) -> dict:
    """Return Moran's I of the filtered residuals, on the model's graph or else the `spare`."""
    figures = dict.fromkeys(["moran_i", "moran_p_value"])
    own = spec.equation.W.csr.nnz > 0
    if not own and spare is None:
        return figures
    moran = _if_possible(
        lambda: sz.moran(model, idata, None if own else spare, random_seed=0, progressbar=False),
        "The residuals were not checked for spatial dependence.",
    )
    if moran is None:
        return figures
    moran = moran.sel(residuals="filtered")
    return {"moran_i": float(moran["observed"].mean()), "moran_p_value": float(moran["p_value"])}
