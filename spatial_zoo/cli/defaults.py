"""The models that `compare` tries unasked, for each kind of response."""

from typing import TYPE_CHECKING

from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType

if TYPE_CHECKING:
    from spatial_zoo.likelihoods import Likelihood
    from spatial_zoo.specification.spec import Specification

#: A new model joins a row only by choice, since it would move every probability in the table.
DEFAULT_MODELS = {
    "continuous": (
        *("linear", "slx", "mess", "mess_durbin", "mess_error", "sar", "sdm", "sem", "sdem"),
        *("sac", "gnm", "hcar", "wcar", "acar"),
    ),
    # These share their columns, and differ only in the field that smooths the risks.
    "count": ("linear", "icar", "bym2", "leroux", "wcar", "sem", "mess_error"),
    # These differ in what spills over: the outcome, the covariates or the errors.
    "binary": ("linear", "slx", "sar", "sdm", "sem", "sdem"),
}


def default_types(likelihood: "type[Likelihood]") -> list[ModelType]:
    """Return the row for the kind of response that the likelihood describes."""
    from spatial_zoo.likelihoods.bernoulli import Bernoulli

    latent = "binary" if issubclass(likelihood, Bernoulli) else "count"
    kind = latent if likelihood.latent else "continuous"
    return [MODEL_TYPES[name] for name in DEFAULT_MODELS[kind]]


def ill_defined(spec: "Specification") -> str | None:
    """Say why a default model's parameters would mislead in a panel, if they would."""
    covariates = len(spec.design.names) - spec.design.intercept
    if spec.spatial.panel is not None and len(spec.processes) > 1 and not covariates:
        return (
            "Without covariates its two rhos can all but trade places, so it is tried only if "
            "--model names it."
        )
    return None
