"""Say in plain words what the results mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spatial_zoo.processes import Exponential
from spatial_zoo.report.results import Results
from spatial_zoo.report.tables import numbers, probability

_DECISIVE = 0.95
_MAX_R_HAT, _MIN_ESS = 1.01, 400
_TAIL = 0.025


@dataclass(frozen=True)
class Finding:
    """A sentence or two, and whether they give cause for doubt."""

    text: str
    doubt: bool = False


def by_reason(entries: Sequence[Mapping]) -> dict[str, str]:
    """Gather the names of models under the reason that they share."""
    names: dict[str, list[str]] = {}
    for entry in entries:
        graph = "" if entry["weights"] is None else f" ({entry['weights']})"
        names.setdefault(entry["reason"], []).append(entry["model"] + graph)
    return {reason: ", ".join(labels) for reason, labels in names.items()}


def findings(results: Results) -> list[Finding]:
    """Return what a reader should know before using the numbers."""
    found = [_choice(results), _rival(results), *_dependence(results)]
    found += [_residuals(results), _sampling(results)]
    return [finding for finding in found if finding is not None]


def _choice(results: Results) -> Finding | None:
    if results.comparison is None:
        return None
    p = results.comparison["probability"]
    if len(p) == 1:
        return Finding("Only one model was ranked, so its probability says nothing.", True)
    start = f"The most probable of {len(p)} models is {results.label}, at {probability(p.iloc[0])}"
    if p.iloc[0] >= _DECISIVE:
        return Finding(f"{start}: a clear choice.")
    return Finding(
        f"{start}, but {p.index[1]}, at {probability(p.iloc[1])}, cannot be ruled out. Check "
        "that your conclusions hold under the runners-up too.",
        True,
    )


def _rival(results: Results) -> Finding | None:
    if results.comparison is None or results.rival is None:
        return None
    p = results.comparison[f"probability_{results.rival}"]
    start = f"The {results.rival} prior favours {p.idxmax()}, at {probability(p.max())}."
    if results.rival == "default":
        return Finding(f"{start} It charges much for every column, whatever the column explains.")
    return Finding(
        f"{start} Where models differ in their columns, trust that one: add --priors adaptive.",
        True,
    )


def _dependence(results: Results) -> list[Finding]:
    model_type, table = results.spec.model_type, results.coefficients
    rows = table[table["kind"] == "parameter"].set_index("name")
    subject = "the latent field" if results.spec.likelihood.latent else "the response"
    found = []
    for name, process, where in (
        (model_type.lag_parameter, model_type.lag, subject),
        (model_type.error_parameter, model_type.error, "the errors"),
    ):
        if name not in results.spec.free_processes:
            continue
        mean, sd, lower, upper = rows.loc[name, ["mean", "sd", "lower", "upper"]]
        shown = "{} is {}, 95% interval {} to {}".format(name, *numbers([mean, lower, upper], sd))
        reversed_sign = process is Exponential
        if reversed_sign:
            shown += "; in a MESS model, positive dependence is negative rho"
        if lower <= 0 <= upper:
            found.append(Finding(f"There is no clear spatial dependence in {where} ({shown})."))
        else:
            verb = "resemble" if (lower > 0) != reversed_sign else "differ from"
            found.append(Finding(f"Neighbours {verb} each other in {where} ({shown})."))
    return found


def _residuals(results: Results) -> Finding | None:
    moran, p = results.diagnostics["moran_i"], results.diagnostics["moran_p_value"]
    if p is None:
        return None
    figures = f"(Moran's I {moran:z.3f}, predictive p-value {probability(p)})"
    if _TAIL <= p <= 1 - _TAIL:
        return Finding(f"The residuals show no spatial pattern beyond chance {figures}.")
    return Finding(
        f"Neighbours' residuals are {'more' if p < _TAIL else 'less'} alike than the model expects "
        f"{figures}. Try other weights or another model, or look for a missing covariate.",
        True,
    )


def _sampling(results: Results) -> Finding:
    posterior, checks = results.idata["posterior"], results.diagnostics
    count = f"{posterior.sizes['chain'] * posterior.sizes['draw']:,} draws"
    if posterior.attrs["method"] == "exact":
        return Finding(f"The {count} are exact and independent, so need no convergence checks.")
    if (method := posterior.attrs["method"]) != "nuts":
        check = (
            f"Expectation propagation gave {count}, and estimates its error at "
            f"{checks['ep_error']:.2g} sd"
            if method == "ep"
            else f"Importance sampling gave {count}, with a Pareto k of {checks['pareto_k']:.2f}"
        )
        return Finding(
            f"{check}, which passes its check. They are resampled, and worth "
            f"{checks['min_ess']:,.0f} independent ones."
        )
    r_hat, ess, divergences = checks["max_r_hat"], checks["min_ess"], checks["divergences"]
    agreement = "one chain, so no R-hat" if r_hat is None else f"largest R-hat {r_hat:.3f}"
    start = (
        f"NUTS gave {count}: {divergences:,} divergences, {agreement}, smallest effective sample "
        f"size {ess:,.0f}."
    )
    if divergences:
        return Finding(f"{start} The draws may be biased: raise --target-accept.", True)
    if r_hat is None:
        return Finding(f"{start} Run several --chains to check convergence.", True)
    if not (r_hat <= _MAX_R_HAT and ess >= _MIN_ESS):
        return Finding(f"{start} Run longer, with more --tune and --draws.", True)
    return Finding(f"{start} The chains agree.")
