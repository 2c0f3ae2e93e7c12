"""Say in plain words what the results mean."""

import re
from collections.abc import Mapping, Sequence

from spatial_zoo.processes import Exponential
from spatial_zoo.processes.laplacian import Intrinsic, OnLaplacian
from spatial_zoo.report.finding import DECISIVE, Finding
from spatial_zoo.report.layout import whole_equation, wording
from spatial_zoo.report.results import Results, label_of
from spatial_zoo.report.risks import has_risks
from spatial_zoo.report.row_findings import of_rows
from spatial_zoo.report.tables import numbers, probability

_MAX_R_HAT, _MIN_ESS = 1.01, 400
_TAIL = 0.025
# An interval that covers this much of 0 to 1 is little narrower than the uniform prior's.
_VAGUE = 0.8


def by_reason(entries: Sequence[Mapping]) -> dict[str, str]:
    """Gather the names of models under the reason that they share."""
    names: dict[str, list[str]] = {}
    for entry in entries:
        names.setdefault(entry["reason"], []).append(label_of(entry))
    return {reason: ", ".join(labels) for reason, labels in names.items()}


def equation(results: Results) -> str:
    """Return the model's equation; over a latent field z, with how the response arises from z."""
    spec = results.spec
    likelihood, response = spec.likelihood, spec.design.response
    whole = whole_equation(spec)
    if not has_risks(spec):
        return whole
    field = re.sub(r"\by\b", "z", whole)
    z = "z" if spec.design.offset is None else "z + offset"
    if likelihood.noiseless:
        return f"{field}; {response} is 1 where {z} > 0"
    size = likelihood.setting if isinstance(likelihood.setting, str) else None
    if logarithmic(results):
        mean = f"{size} * exp({z})" if size else f"exp({z})"
        return f"{field}; {response} ~ {likelihood.name}({mean})"
    return f"{field}; {response} ~ {likelihood.name}, with log odds {z}"


def logarithmic(results: Results) -> bool:
    """Say whether the field is the logarithm of a rate."""
    return getattr(results.spec.likelihood, "link", None) == "log"


def binary(results: Results) -> bool:
    """Say whether the response is a zero or a one."""
    from spatial_zoo.likelihoods.bernoulli import Bernoulli

    return isinstance(results.spec.likelihood, Bernoulli)


def response_scale(results: Results) -> str:
    """Name the mean of a count or binary response."""
    response = results.spec.design.response
    return f"the probability that {response} is 1" if binary(results) else "the mean count"


def findings(results: Results) -> list[Finding]:
    """Return what a reader should know before using the numbers."""
    found = [_choice(results), _rival(results), *_dependence(results)]
    found += [_field(results), *of_rows(results), _risks(results)]
    found += [_residuals(results), _sampling(results)]
    return [finding for finding in found if finding is not None]


def _choice(results: Results) -> Finding | None:
    if results.comparison is None:
        return None
    p = results.comparison["probability"]
    if len(p) == 1:
        return Finding("Only one model was ranked, so its probability says nothing.", True)
    start = f"The most probable of {len(p)} models is {results.label}, at {probability(p.iloc[0])}"
    if p.iloc[0] >= DECISIVE:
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
    words = wording(results.spec)
    found = []
    for name, process, where in (
        (model_type.lag_parameter, model_type.lag, words.field),
        (model_type.error_parameter, model_type.error, words.errors),
    ):
        if name not in results.spec.free_processes:
            continue
        mean, sd, lower, upper = rows.loc[name, ["mean", "sd", "lower", "upper"]]
        shown = "{} is {}, 95% interval {} to {}".format(name, *numbers([mean, lower, upper], sd))
        if issubclass(process, OnLaplacian):
            # Its rho cannot be negative, so an interval above zero is no sign of dependence.
            meaning = (
                "It is the share of the variance in {} that is spatial"
                if issubclass(process, Intrinsic)
                else "At 0 {} are independent, and at 1 they are as smooth as in icar"
            ).format(where)
            vague = "; the data say little about it" * bool(upper - lower > _VAGUE)
            found.append(Finding(f"{shown}. {meaning}{vague}."))
            continue
        reversed_sign = process is Exponential
        if reversed_sign:
            shown += "; in a MESS model, positive dependence is negative rho"
        if lower <= 0 <= upper:
            found.append(Finding(f"There is no clear spatial dependence in {where} ({shown})."))
        else:
            verb = "resemble" if (lower > 0) != reversed_sign else "differ from"
            found.append(Finding(f"Neighbours {verb} each other in {where} ({shown})."))
    return found


def _field(results: Results) -> Finding | None:
    """Explain a parameter that the reader will look for, and not find."""
    if not results.spec.model_type.error.proper:
        return Finding(
            "This model takes it as given that neighbours resemble each other, so it has no rho. "
            "sigma is the typical size of its spatial field."
        )
    if results.spec.likelihood.noiseless:
        return Finding(
            "Only the sign of the latent field is seen, so sigma is fixed at 1 and the "
            "coefficients are in its units. Read the impacts on the probability."
        )
    if has_risks(results.spec) and not results.spec.model_type.main_process.spatial:
        unit = "place" if results.spec.spatial.panel is None else "row"
        return Finding(
            f"This model has no spatial field. Each {unit} has an independent effect on z, whose "
            "typical size is sigma."
        )
    return None


def _risks(results: Results) -> Finding | None:
    if (risks := results.risks) is None:
        return None
    p, level = risks.table["exceedance"], risks.baseline
    if risks.threshold != 1:
        level = f"{risks.threshold:g} times {level}"
    unit = "places" if results.spec.options.area is None else "rows"
    return Finding(
        f"In {(p >= DECISIVE).sum():,} of {len(p):,} {unit} the risk is above {level}, and in "
        f"{(1 - p >= DECISIVE).sum():,} it is below, each with a probability of {DECISIVE} or "
        "more."
    )


def _residuals(results: Results) -> Finding | None:
    moran, p = results.diagnostics["moran_i"], results.diagnostics["moran_p_value"]
    if p is None:
        return None
    whose = wording(results.spec).whose_residuals
    figures = f"(Moran's I {moran:z.3f}, predictive p-value {probability(p)})"
    if _TAIL <= p <= 1 - _TAIL:
        return Finding(f"{whose} residuals show no spatial pattern beyond chance {figures}.")
    return Finding(
        f"Neighbours' residuals are {'more' if p < _TAIL else 'less'} alike than the model expects "
        f"{figures}. Try other weights or another model, or look for a missing covariate.",
        True,
    )


def _sampling(results: Results) -> Finding:
    posterior, checks = results.idata["posterior"], results.diagnostics
    count = f"{posterior.sizes['chain'] * posterior.sizes['draw']:,} draws"
    if posterior.attrs["method"] == "exact" and checks["min_ess"] is not None:
        return Finding(
            f"The {count} need no convergence checks. They are resampled from the exact "
            f"posterior, and worth {checks['min_ess']:,.0f} independent ones."
        )
    if posterior.attrs["method"] == "exact":
        return Finding(f"The {count} are exact and independent, so need no convergence checks.")
    if (method := posterior.attrs["method"]) != "nuts":
        from spatial_zoo.inference.fast.latent_posterior import MAX_ERROR

        check = (
            f"Expectation propagation gave {count}, and estimates its error at "
            f"{checks['ep_error']:.2g} sd (the limit is {MAX_ERROR})"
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
