"""Tie a specification to its PyMC model, and notice when the model no longer matches it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from spatial_zoo.aliases import Tensor
from spatial_zoo.errors import ModelError
from spatial_zoo.specification.spec import Specification

_ATTRIBUTE = "_spatial_zoo"


def _wiring(model: pm.Model) -> list[Variable]:
    """List the objects that decide the model's density."""
    terms = [*model.basic_RVs, *model.potentials]
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [*ancestors([*terms, *values]), *terms, *values]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A model as its factory returned it."""

    spec: Specification
    wiring: list[Variable]
    values: dict[TensorSharedVariable, np.ndarray]
    observed: dict[Tensor, Tensor]
    names: frozenset[str]

    def same_density(self, model: pm.Model) -> bool:
        """Whether the model still has the density of the specification."""
        kept = (np.array_equal(shared.get_value(), then) for shared, then in self.values.items())
        return _wiring(model) == self.wiring and all(kept)

    def same_response(self, model: pm.Model) -> bool:
        """Whether the model still observes the response of the specification."""
        return all(model.rvs_to_values.get(rv) is value for rv, value in self.observed.items())


def attach(model: pm.Model, spec: Specification) -> None:
    """Take the snapshot of a finished model."""
    wiring = _wiring(model)
    # The factory's own data are read-only constants, but a user's prior may hold pm.Data.
    values = {v: v.get_value() for v in wiring if isinstance(v, TensorSharedVariable)}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    setattr(
        model, _ATTRIBUTE, Snapshot(spec, wiring, values, observed, frozenset(model.named_vars))
    )


def snapshot_of(model: pm.Model) -> Snapshot | None:
    """Return the snapshot of a factory's model, and None for any other PyMC model."""
    if not isinstance(model, pm.model.core.BaseModel):
        raise ModelError(
            f"Expected a PyMC model, as sz.sar(...) returns, but got {type(model).__name__}. "
            "The model comes first, then the draws."
        )
    return getattr(model, _ATTRIBUTE, None)


def spec_of(model: pm.Model, unchanged_for: str | None = None) -> Specification:
    """Return the specification of a factory's model that still has its response.

    With `unchanged_for`, the name of what is being asked for, nothing else may have changed either.
    """
    snapshot = snapshot_of(model)
    if snapshot is None:
        raise ModelError(
            "This model does not come straight from a spatial_zoo factory; copies, and the results "
            "of pm.do and pm.observe, do not count. Call the factory again with the data and "
            "priors that you want. sz.fit accepts any model."
        )
    if not snapshot.same_response(model):
        raise ModelError(
            "This model's data were changed after it was built. Call the factory with the new data."
        )
    if unchanged_for is not None and not snapshot.same_density(model):
        raise ModelError(
            f"This model was changed after it was built, so {unchanged_for} would describe the old "
            "one. Express the change through the factory's priors= or likelihood= instead."
        )
    return snapshot.spec
