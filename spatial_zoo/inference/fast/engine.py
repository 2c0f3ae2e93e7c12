"""Choose the fast engine's method for a model.

=================  ===================================================  =================
the response       with                                                 gets
=================  ===================================================  =================
Latent field                                                            `LatentPosterior`
Normal             components, or many that are missing or censored     `LatentPosterior`
Normal             a few missing, and a Normal or flat prior on beta    `LatentPosterior`
Heavy-tailed       components, and none missing                         `LatentPosterior`
Any other                                                               `DirectPosterior`
=================  ===================================================  =================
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

    missing = int(spec.missing.sum())
    if spec.likelihood.gaussian:
        # A few missing Normal responses can be integrated out exactly, if beta can be too.
        is_exact = missing > 0 and not spec.censored and spec.priors.collapsible
        takes_sites = is_exact or spec.components or missing > MAX_MISSING
        return LatentPosterior if takes_sites else DirectPosterior
    if missing > MAX_MISSING:
        raise UnsuitedError(
            f"it has {missing:,} missing or censored responses, and with heavy tails importance "
            f"sampling takes {MAX_MISSING}"
        )
    return LatentPosterior if spec.components and not missing else DirectPosterior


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
