"""The specification of a model: checked numbers, kept apart from the PyMC graph."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatial_zoo.design import Design, SplineBasis, Splines
from spatial_zoo.models.families import Family
from spatial_zoo.models.layout import Layout
from spatial_zoo.models.likelihoods import COUNTS, DIRECT, Counts
from spatial_zoo.models.priors import Priors
from spatial_zoo.processes import Process
from spatial_zoo.weights.points import Points


@dataclass(frozen=True, eq=False)
class Options:
    """A factory's keyword arguments, as given."""

    priors: str | Mapping[str, Any]
    likelihood: str | Callable[..., Any]
    standardize: bool
    durbin: bool | Sequence[str]
    splines: int | Splines | None
    case_weights: Any
    missing: str
    censored: Any
    coordinates: tuple[str, str] | None
    nu: float | None
    exposure: Any
    trials: Any
    error_weights: Any


@dataclass(frozen=True, eq=False)
class Spec:
    """Everything that the engines and the analyses know of a model.

    `bounds` holds the lower and upper bound of each missing response, `size` the exposure or
    trials, and `frame` the data, kept only for the user's own likelihood.
    """

    options: Options
    design: Design
    layout: Layout
    names: tuple[str, ...]
    priors: Priors
    bounds: tuple[np.ndarray, np.ndarray]
    size: np.ndarray | None
    points: Points | None
    crs: Any
    spline_basis: SplineBasis | None
    frame: pd.DataFrame | None
    #: Results that the engines keep for as long as the model lives.
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"cache": {}}

    @property
    def family(self) -> Family:
        """The choice of processes."""
        return self.layout.family

    @property
    def y(self) -> np.ndarray:
        """The response, NaN where it is missing."""
        return self.design.y

    @property
    def index(self) -> pd.Index:
        """The ids of the places."""
        return self.design.index

    @cached_property
    def missing(self) -> np.ndarray:
        """Which responses are missing."""
        return np.isnan(self.y)

    @property
    def likelihood(self) -> str:
        """The likelihood's name; "custom" for a function."""
        given = self.options.likelihood
        return given if isinstance(given, str) else "custom"

    @property
    def latent(self) -> bool:
        """Whether the processes describe a latent field instead of the response itself."""
        return self.likelihood not in DIRECT

    @property
    def counts(self) -> Counts | None:
        """The built-in likelihood over the latent field, if that is what this model has."""
        return COUNTS.get(self.likelihood)

    @property
    def fixed(self) -> dict[str, float]:
        """Parameters that the user has fixed."""
        values = {} if self.options.nu is None else {"nu": float(self.options.nu)}
        if (learned := self.layout.learned) is not None:
            values |= {"neighbors": learned.neighbors[0], "decay": learned.decay[0]}
        return {name: value for name, value in values.items() if name not in self.priors.scalars}

    @property
    def exact(self) -> bool:
        """Whether the posterior reduces to a low-dimensional integral."""
        return self.likelihood == "normal" and self.priors.collapsible and not self.missing.any()

    @property
    def processes(self) -> dict[str, Process]:
        """The processes that have a parameter, by its name."""
        return self.layout.processes

    @property
    def labels(self) -> np.ndarray:
        """The ids of the places, as xarray takes them."""
        return self.index.to_numpy()

    def rhos(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """Pick the lag and the error parameter out of `values`; zero for a process without one."""
        names = self.family.lag_parameter, self.family.error_parameter
        lag, error = (np.float64(0) if name is None else values[name] for name in names)
        return lag, error

    def describe(self) -> dict[str, Any]:
        """Return the specification in JSON's types, with a sketch that identifies the data.

        The sketch is a few sums that change with the response, the columns and the graph, but not
        with the order of the rows, and only by rounding from one machine to another.
        """
        layout, structure, y = self.layout, self.layout.typical, np.nan_to_num(self.y)
        y, Z = y - y.mean(), structure.Z
        lags = structure.W.csr @ y, structure.error.W.csr @ y
        extra = (structure.error.scale, self.size)
        sums = [np.nansum(np.abs(self.y)), y @ y, *(lag @ lag for lag in lags)]
        squares = np.einsum("ij,ij->j", Z, Z)
        # The offset keeps each cosine from zero, where rounding would be a large relative change.
        sums += [*squares, *(2 + y @ Z / np.sqrt(squares * (y @ y)))]
        sums += [0 if values is None else values @ y**2 for values in extra]
        sums += [np.abs(bound[np.isfinite(bound)]).sum() for bound in self.bounds]
        learned = layout.learned and {
            "neighbors": list(layout.learned.neighbors),
            "decay": list(layout.learned.decay),
        }
        return {
            "model": self.family.name,
            "formula": self.design.formula,
            "coefficients": list(self.names),
            "likelihood": self.likelihood,
            "priors": self.priors.describe(),
            "fixed": self.fixed,
            "standardize": self.options.standardize,
            "case_weights": layout.precisions is not None,
            "learned_weights": learned,
            "places": len(y),
            "missing": int(self.missing.sum()),
            "links": int(structure.W.csr.nnz),
            "sketch": [float(value) for value in sums],
        }
