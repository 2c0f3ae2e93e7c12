"""Whether one fit's fixed effects, groups and places are among those of another."""

import numpy as np
import pandas as pd

from spatial_zoo.errors import ComparisonError, listing
from spatial_zoo.inference.ml.result import Sample

_REMEDY = "Compare their aic, or use sz.compare."


def _same_partition(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])


def check_contrasts(small: Sample, large: Sample, order: np.ndarray) -> None:
    """Refuse likelihoods of different contrasts. Rows `order` of `small` are those of `large`."""
    own, other = small.spatial.contrasts, large.spatial.contrasts
    if own is None and other is None:
        return
    probe = np.random.default_rng(0).standard_normal(len(order))
    if own and other and np.allclose(own.within(probe)[order], other.within(probe[order])):
        return
    raise ComparisonError(
        "The models remove different fixed effects, so their likelihoods are of different "
        "contrasts. Give both the same fixed_effects= and the same islands. To test the effects "
        "themselves, write them as factor(place) or (1|place)."
    )


def added_scales(small: Sample, large: Sample, order: np.ndarray) -> list[str]:
    """Return the standard deviations of the groups that only `large` has, which has all others."""
    theirs = {term.scale: term for term in large.spatial.terms}
    for term in small.spatial.terms:
        other = theirs.pop(term.scale, None)
        if other is None or not _same_partition(
            term.projector.indices[order], other.projector.indices
        ):
            raise ComparisonError(
                f"The first model is not a special case of the second, which lacks its groups "
                f"({term.name}). {_REMEDY}"
            )
    scales = set(large.fixed) - {"sigma", *large.spatial.processes, *large.spatial.of_graph}
    if differ := sorted(name for name in scales if small.fixed.get(name) != large.fixed[name]):
        raise ComparisonError(
            f"The second model fixes {listing(differ)} at a value that the first does not, so the "
            f"first is not a special case of it. {_REMEDY}"
        )
    return list(theirs)


def order_of_places(small: Sample, large: Sample, order: np.ndarray) -> np.ndarray:
    """Return what `order` is for the rows of the processes, which rows may share."""
    own, other = small.spatial.nest, large.spatial.nest
    if own is None and other is None:
        return order
    if own is None or other is None or not _same_partition(own.codes[order], other.codes):
        raise ComparisonError(
            "The models do not share a field among the same rows. Give both the same area=, as "
            "sz.linear takes it too; or compare their aic."
        )
    a, b = np.broadcast_to(small.weights_of_rows, len(order))[order], large.weights_of_rows
    if not np.allclose(a / b, 1 if "sigma_row" in large.fixed else np.mean(a / b), 1e-8, 0):
        raise ComparisonError(f"The models give their rows different case weights. {_REMEDY}")
    places = own.areas.map(str).get_indexer(other.areas.map(str))
    matched = len(own.areas) == len(places) and places.min() >= 0
    if not matched or (places[other.codes] != own.codes[order]).any():
        raise ComparisonError("The models have different places. Give both the same weights.")
    return places
