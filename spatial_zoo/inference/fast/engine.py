"""Choose the fast engine's method for a model.

==============================================================  =================
the model has                                                   it gets
==============================================================  =================
a latent field                                                  `LatentPosterior`
a Normal response and components, such as groups                `LatentPosterior`
many missing Normal responses                                   `LatentPosterior`
a few missing Normal responses, and a Normal or flat prior      `LatentPosterior`
anything else: heavy tails, censoring, or another prior         `DirectPosterior`
==============================================================  =================
"""

import numpy as np

from spatial_zoo.inference.fast.direct.posterior import DirectPosterior
from spatial_zoo.inference.fast.direct.regression import MAX_MISSING
from spatial_zoo.inference.fast.latent_posterior import LatentPosterior
from spatial_zoo.inference.fast.result import Approximation, CheckError, UnsuitedError
from spatial_zoo.specification.spec import Specification


def _method(spec: Specification) -> type[DirectPosterior | LatentPosterior]:
    """Return the class that suits a model, or raise an `UnsuitedError` that says why none does."""
    if spec.spatial.learned is not None:
        raise UnsuitedError("it learns its weights")
    if not spec.priors.fixed:
        raise UnsuitedError("a prior has parameters of its own")
    if spec.likelihood.own_priors() is None:
        raise UnsuitedError("its likelihood makes more than one continuous number of its own")
    if spec.likelihood.latent:
        return LatentPosterior

    is_normal = spec.likelihood.gaussian and not np.isfinite(spec.bounds).any()
    if spec.components:
        if not is_normal:
            raise UnsuitedError("it has groups beside heavy tails or censoring")
        return LatentPosterior
    missing = int(spec.missing.sum())
    if missing > MAX_MISSING:
        if not is_normal:
            raise UnsuitedError(
                f"it has {missing:,} missing responses, and with censoring or heavy tails "
                f"importance sampling takes {MAX_MISSING}"
            )
        return LatentPosterior
    # A few missing Normal responses can be integrated out exactly, if beta can be too.
    if missing and is_normal and spec.priors.collapsible:
        return LatentPosterior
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
