"""Choose the fast engine's method for a model."""

import numpy as np

from spatial_zoo.inference.fast.direct import DirectPosterior
from spatial_zoo.inference.fast.field import FieldPosterior
from spatial_zoo.inference.fast.regression import MAX_MISSING
from spatial_zoo.inference.fast.result import Approximation, CheckError, UnsuitedError
from spatial_zoo.likelihoods import Latent
from spatial_zoo.specification.spec import Specification


def _method(spec: Specification) -> type[DirectPosterior | FieldPosterior]:
    """Return the class that suits a model, or say why none does."""
    priors = spec.priors
    if spec.spatial.learned is not None:
        raise UnsuitedError("it learns its weights")
    if not priors.fixed:
        raise UnsuitedError("a prior has parameters of its own")
    if isinstance(spec.likelihood, Latent):
        if spec.likelihood.own_priors() is None:
            raise UnsuitedError("its likelihood makes more than one continuous number of its own")
        return FieldPosterior
    normal = spec.likelihood.gaussian and not np.isfinite(spec.bounds).any()
    if spec.design.groupings:
        if not normal:
            raise UnsuitedError("it has groups beside heavy tails or censoring")
        return FieldPosterior
    many = spec.missing.sum() > MAX_MISSING
    if normal and spec.missing.any() and (many or priors.beta.kind != "other"):
        return FieldPosterior
    if many:
        raise UnsuitedError(
            f"it has {spec.missing.sum():,} missing responses, and with censoring or heavy tails "
            f"importance sampling takes {MAX_MISSING}"
        )
    return DirectPosterior


def obstacle(spec: Specification) -> str | None:
    """Say why a model is not of a kind that the fast engine takes. Nothing costly is done."""
    try:
        _method(spec)
    except UnsuitedError as error:
        return str(error)
    return None


def approximate(spec: Specification) -> Approximation:
    """Return the posterior of a model that the exact engine does not take, solving it once.

    Raises
    ------
    UnsuitedError
        If no method suits it, or passes its check.
    """
    if "fast" not in spec.cache:
        try:
            spec.cache["fast"] = _method(spec)(spec)
        except np.linalg.LinAlgError:
            raise CheckError("its posterior is too nearly singular") from None
    return spec.cache["fast"]
