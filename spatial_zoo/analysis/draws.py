"""A model's draws, checked against it and cut into batches that fit in memory."""

import json
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Values
from spatial_zoo.builder.labels import places
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.inference.ml.result import Fitted, MLResult
from spatial_zoo.inference.nuts import flattened
from spatial_zoo.latent import Component
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.interpolation import Interpolation, decay_nodes_needed
from spatial_zoo.processes import Independent
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.hyperparameters import HYPERPARAMETER_NAMES
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification


@dataclass(frozen=True)
class Node:
    """A structure and its two rhos, at which a smooth function of the draws is evaluated."""

    equation: Equation
    rho: float
    rho_error: float


@dataclass(frozen=True)
class Group:
    """The draws at `positions`, which share a number of neighbours.

    A smooth function of W at a draw is ``weights @`` its values at the `structures`; with a fixed
    graph there is one of them.
    """

    spec: Specification
    positions: np.ndarray
    values: Mapping[str, np.ndarray]
    equations: Sequence[Equation]
    weights: np.ndarray

    @property
    def rhos(self) -> tuple[np.ndarray, np.ndarray]:
        """The lag's and the error's parameter in each draw."""
        lag, error = (np.broadcast_to(x, len(self.positions)) for x in self.spec.rhos(self.values))
        return lag, error

    @property
    def unknown(self) -> np.ndarray:
        """The field where the data do not give it, draws by those places."""
        if not self.spec.unknown.any():
            return np.empty((len(self.positions), 0))
        return self.spec.unknown_field(self.values)

    def mix(self, function: Callable[[Equation], np.ndarray]) -> np.ndarray:
        """Return ``function(structure)``, whose last axis is over draws, at each draw's own W."""
        if len(self.equations) == 1:
            return function(self.equations[0])
        terms = (function(s) * w for s, w in zip(self.equations, self.weights.T, strict=True))
        return reduce(np.add, terms)

    def nodes(self, inverse: bool = False, error: bool = True) -> tuple[list[Node], np.ndarray]:
        """Return nodes in decay and rho, and each draw's weights on them.

        Set `inverse` for a function that solves with L or M, and clear `error` if M plays no part.
        """
        first, (rho, rho_error) = self.equations[0], self.rhos
        lag = first.lag.interpolation(rho, inverse)
        other = (first.error if error else Independent(first.W)).interpolation(rho_error, inverse)
        nodes = [Node(s, a, b) for s in self.equations for a in lag.nodes for b in other.nodes]
        weights = np.einsum("di,dj,dk->dijk", self.weights, lag.weights, other.weights)
        return nodes, weights.reshape(len(rho), -1)

    def batches(self, rows: int) -> Iterator[tuple[slice, "Group"]]:
        """Yield parts small enough for arrays of `rows` values a draw, each with its slice."""
        step = max(1, BATCH // rows)
        for start in range(0, len(self.positions), step):
            cut = slice(start, start + step)
            yield cut, self.part(cut)

    def row_batches(self) -> list[tuple[slice, "Group"]]:
        """Return `batches` for work on the likelihood of every row."""
        return list(self.batches(len(self.spec.y) * self.spec.likelihood.copies))

    def part(self, cut: slice) -> "Group":
        """Return a slice of the draws."""
        values = {name: value[cut] for name, value in self.values.items()}
        return Group(self.spec, self.positions[cut], values, self.equations, self.weights[cut])

    def field(self) -> np.ndarray:
        """Return what the processes describe, places by draws: the response or latent field."""
        y = np.repeat(self.spec.y[:, None], len(self.positions), axis=1)
        y[self.spec.unknown] = self.unknown.T
        return y

    def errors(self, equation: Equation, field: np.ndarray) -> np.ndarray:
        """Return the spatial errors over sigma at one structure, places by draws."""
        return equation.spatial_errors(self.rhos[0], field, self.values) / self.values["sigma"]

    def innovations(self) -> np.ndarray:
        """Return e = M (L y - Z beta) / sigma, places by draws."""
        field = self.field()
        return self.mix(lambda s: s.error.apply(self.rhos[1], self.errors(s, field)))


@dataclass(frozen=True)
class Draws:
    """A posterior that belongs to `spec`, with its coefficients and places in the same order."""

    spec: Specification
    posterior: xr.Dataset
    #: Draws of components that have gained levels, which stand in for the posterior's.
    extended: Values = field(default_factory=dict)

    @classmethod
    def of(cls, model: pm.Model, idata: Fitted, unchanged_for: str | None = None) -> "Draws":
        """Accept draws from `fit` or `pm.sample`, or a result of `fit_ml` as a single draw."""
        spec = spec_of(model, unchanged_for)
        if isinstance(idata, MLResult):
            posterior = _single_draw(spec, idata.params, idata._effects)
            posterior.attrs = {"specification": idata.specification}
        elif isinstance(idata, xr.DataTree) and "posterior" in idata.children:
            posterior = idata["posterior"].to_dataset()
        else:
            raise ModelError(
                f"Expected the result of sz.fit or pm.sample, but got {type(idata).__name__}."
            )
        if "specification" in posterior.attrs:
            saved = json.loads(posterior.attrs["specification"])
            _check_specification(spec, saved)
            if unchanged_for is not None and saved.get("changed"):
                raise _foreign("it had been changed after it was built")
        elif isinstance(idata, xr.DataTree):
            _check_response(spec, idata)
        return cls(spec, _aligned(spec, posterior, model.named_vars))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def size(self) -> int:
        """The number of draws over all chains."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Every parameter, the fixed ones too, with draws along the first axis."""
        return self.spec.with_fixed(flattened(self.posterior)) | dict(self.extended)

    def with_levels_of(
        self, components: Iterable[Component], rng: np.random.Generator | None
    ) -> "Draws":
        """Add draws of the new levels of components on new rows; without `rng`, their means."""
        extended = {own.name: own.draws_with_new_levels(self.values, rng) for own in components}
        return replace(self, extended=extended)

    def typical(self) -> "Draws":
        """Return the posterior mean as one draw; with learned weights, at the commonest count."""
        chosen: slice | np.ndarray = slice(None)
        if "neighbors" in self.posterior:
            chosen = self.values["neighbors"] == np.bincount(self.values["neighbors"]).argmax()
        means = {
            name: (x.dims, self.values[str(name)][chosen].mean(axis=0)[None, None])
            for name, x in self.posterior.transpose("chain", "draw", ...).items()
        }
        return Draws(self.spec, xr.Dataset(means, {"chain": [0], "draw": [0]}))

    def groups(self, spatial: SpatialDesign | None = None) -> Iterator[Group]:
        """Yield the draws by number of neighbours, on the model's own design or on another."""
        spatial, values = spatial or self.spec.spatial, self.values
        if spatial.learned is None:
            everything = np.arange(self.size)
            yield Group(self.spec, everything, values, [spatial.typical], np.ones((self.size, 1)))
            return
        for k in np.unique(values["neighbors"]):
            positions = np.flatnonzero(values["neighbors"] == k)
            some = {name: value[positions] for name, value in values.items()}
            count = decay_nodes_needed(some["decay"].min(), some["decay"].max(), int(k))
            decay = Interpolation.over(some["decay"], count)
            equations = [spatial.at({"neighbors": k, "decay": x}) for x in decay.nodes]
            yield Group(self.spec, positions, some, equations, decay.weights)

    def labelled(
        self, values: np.ndarray, name: str | None = None, **coords: object
    ) -> xr.DataArray:
        """Label an array whose first axis is over draws, and whose others are `coords`."""
        sample = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        shaped = values.reshape(*self.shape, *values.shape[1:])
        return xr.DataArray(shaped, sample | coords, (*sample, *coords), name)

    def by_row(
        self, values: np.ndarray, name: str | None = None, **leading: object
    ) -> xr.DataArray:
        """Label an array over draws, then the `leading` coordinates, then the model's rows.

        A panel's rows become the dims time and area, with NaN where one was dropped.
        """
        spec = self.spec
        if (panel := spec.spatial.panel) is None:
            return self.labelled(values, name, **leading, **{spec.dim: spec.labels})
        if not panel.balanced:
            values, given = np.full((*values.shape[:-1], np.prod(panel.shape)), np.nan), values
            values[..., panel.cells] = given
        time, area = coordinate(spec, "time", panel.periods), coordinate(spec, "area", panel.areas)
        values = values.reshape(*values.shape[:-1], *panel.shape)
        return self.labelled(values, name, **leading, time=time, area=area)


def coordinate(spec: Specification, dim: str, ids: pd.Index) -> xr.Variable:
    """Return a panel's area or time with its column's name, which maps of a long table need."""
    return xr.Variable(dim, ids.to_numpy(), {"column": getattr(spec.options, dim)})


def _single_draw(
    spec: Specification, params: pd.Series, effects: Mapping[str, pd.Series]
) -> xr.Dataset:
    scalars = [name for name in spec.priors.hyperparameters if name in params.index]
    names = [name for name in params.index if name not in scalars]
    variables: dict[str, tuple] = {name: (("chain", "draw"), [[params[name]]]) for name in scalars}
    if "neighbors" in variables:
        variables["neighbors"] = ("chain", "draw"), [[int(params["neighbors"])]]
    variables["beta"] = ("chain", "draw", "coef"), params[names].to_numpy()[None, None]
    coords: dict[str, object] = {"chain": [0], "draw": [0], "coef": names}
    for name, values in effects.items():
        dim = str(values.index.name)
        variables[name] = ("chain", "draw", dim), values.to_numpy()[None, None]
        coords[dim] = values.index.to_numpy()
    return xr.Dataset(variables, coords)


def _foreign(reason: str) -> ModelError:
    return ModelError(
        f"These draws belong to another model: {reason}. Pass the model that was fitted, or build "
        "it again with the same call and data."
    )


def _check_specification(spec: Specification, saved: Mapping[str, Any]) -> None:
    now = spec.describe()
    if sorted(saved["coefficients"]) != sorted(now["coefficients"]):
        raise _foreign(f"their coefficients are {listing(saved['coefficients'])}")
    # A maximum-likelihood result records no priors.
    for key in sorted(
        now.keys() & saved.keys() - {"formula", "coefficients", "sketch", "offset"}, reverse=True
    ):
        if saved[key] != now[key]:
            raise _foreign(f"{key} is {saved[key]!r} for the draws and {now[key]!r} for the model")
    if saved.get("groups", []) != now.get("groups", []):
        raise _foreign(f"their groups are {listing(saved.get('groups', [])) or 'none'}")
    if not np.allclose(sorted(saved["sketch"]), sorted(now["sketch"]), rtol=1e-7, atol=0):
        raise _foreign("their data or graph differ from this model's")
    # Draws that were saved before version 0.3 do not have this entry.
    pairs = zip(saved.get("offset", []), now["offset"], strict=False)
    if any(abs(theirs - ours) > 1e-7 for theirs, ours in pairs):
        raise _foreign("their offset differs from this model's")


def _check_response(spec: Specification, idata: xr.DataTree) -> None:
    if "observed_data" in idata.children and "y" in idata["observed_data"]:
        theirs, ours = np.sort(idata["observed_data"]["y"]), np.sort(spec.design.y[~spec.missing])
        if theirs.shape != ours.shape or not np.allclose(theirs, ours):
            raise _foreign("they were fitted to another response")


def _check_no_others(posterior: xr.Dataset, expected: Container[str]) -> None:
    """Refuse variables that only another model has. Any that the user has added may stay."""
    reserved = {*HYPERPARAMETER_NAMES, "field", "width"}
    ours = (name for name in map(str, posterior) if name in reserved or name.startswith("1|"))
    if extra := sorted(name for name in ours if name not in expected):
        raise _foreign(f"they have {listing(extra)}, which this model has not")


def _aligned(spec: Specification, posterior: xr.Dataset, own: Iterable[str]) -> xr.Dataset:
    """Check that the variables are there, and put coefficients and places in the model's order."""
    needed = spec.variables
    if absent := [name for name in needed if name not in posterior]:
        raise _foreign(f"they lack {listing(absent)}")
    if varying := [name for name in spec.fixed if name in posterior and name not in own]:
        raise _foreign(f"they have {listing(varying)}, which this model fixes")
    # Without a saved specification, only their variables can show draws to be another model's.
    if "specification" not in posterior.attrs:
        _check_no_others(posterior, {*needed, *own})
    if not {"chain", "draw"} <= set(posterior["beta"].dims):
        raise ModelError("The draws need both dims chain and draw. Select with lists or slices.")
    if "coef" not in posterior["beta"].dims:
        beta = posterior["beta"].transpose("chain", "draw", ...)
        posterior = posterior.assign(beta=(("chain", "draw", "coef"), beta.to_numpy()))
        posterior = posterior.assign_coords(coef=list(spec.names)[: beta.shape[-1]])
    labels = {"coef": pd.Index(spec.names), **places(spec)}
    for dim, wanted in labels.items():
        if dim in posterior.indexes and not posterior.indexes[dim].equals(wanted):
            order = posterior.indexes[dim].map(str).get_indexer(wanted.map(str))
            if len(order) != posterior.sizes[dim] or (order < 0).any():
                raise _foreign(f"their {dim} labels are {listing(posterior.indexes[dim])}")
            posterior = posterior.isel({dim: order})
    for name, process in spec.free_processes.items():
        low, high = process.bounds
        if not ((posterior[name] > low) & (posterior[name] < high)).all():
            raise _foreign(f"their {name} leaves this model's range ({low:.4g}, {high:.4g})")
    return posterior
