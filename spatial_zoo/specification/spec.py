"""The specification of a model: checked numbers, kept apart from the PyMC graph."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Bounds, Scalar, Values
from spatial_zoo.design import Design, SplineBasis
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.priors.presets import Priors
from spatial_zoo.processes import Process
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.model_types import ModelType
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.weights.locations.points import Points


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that the engines and the analyses know of a model; `names` are Z's columns."""

    options: Options
    design: Design
    spatial: SpatialDesign
    names: tuple[str, ...]
    likelihood: Likelihood
    priors: Priors
    bounds: Bounds
    points: Points | None
    crs: object
    spline_basis: SplineBasis | None
    #: Results that the engines keep for as long as the model lives.
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"cache": {}}

    @property
    def model_type(self) -> ModelType:
        """The choice of processes."""
        return self.spatial.model_type

    @cached_property
    def y(self) -> np.ndarray:
        """The response, NaN where it is missing; less any offset if it then gives the field."""
        shift = self.likelihood.shift
        return self.design.y - shift if np.ndim(shift) else self.design.y

    @property
    def index(self) -> pd.Index:
        """The ids of the rows: places, or in a panel pairs of a place and a period."""
        return self.design.index

    @property
    def areas(self) -> pd.Index:
        """The ids of the places."""
        layout = self.spatial.panel or self.spatial.nest
        return self.index if layout is None else layout.areas

    @property
    def dim(self) -> str:
        """The name of the dim that runs over the rows."""
        return "area" if self.options.area is None else "row"

    @cached_property
    def memberships(self) -> sparse.csr_array:
        """G, with a column for each level of each term (1|g). The mean is Z beta + G `effects`."""
        n, groupings = len(self.y), self.design.groupings
        blocks = [sparse.csr_array((np.ones(n), (np.arange(n), g.codes))) for g in groupings]
        return sparse.hstack([sparse.csr_array((n, 0)), *blocks], format="csr")

    def effects(self, values: Values) -> np.ndarray:
        """Return the intercepts of all the groups side by side, a row for each draw."""
        blocks = [values[grouping.name] for grouping in self.design.groupings]
        return np.hstack([np.empty((len(values["beta"]), 0)), *blocks])

    def latent(self, values: Values, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return what a latent likelihood is given, draws by `rows`."""
        if (nest := self.spatial.nest) is None:
            return values["field"][:, rows]
        total = values["beta"] @ self.equation.Z[rows].T + values["field"][:, nest.codes[rows]]
        if self.design.groupings:
            total += self.effects(values) @ self.memberships[rows].T
        return total

    @property
    def draw_size(self) -> int:
        """How many values a draw has by row, place or group."""
        own = (
            self.unknown.sum()
            if self.spatial.nest is None
            else len(self.areas) + self.missing.sum()
        )
        return int(own) + self.memberships.shape[1]

    @cached_property
    def missing(self) -> np.ndarray:
        """Which responses are missing."""
        return np.isnan(self.y)

    @property
    def filled(self) -> np.ndarray:
        """`y` with a rough value for each that is missing."""
        if (contrasts := self.spatial.contrasts) is not None:
            return contrasts.filled(self.y)
        return np.where(self.missing, np.nanmean(self.y), self.y)

    @property
    def scored(self) -> np.ndarray:
        """Which places have a response that could have been otherwise."""
        contrasts = self.spatial.contrasts
        in_contrasts = True if contrasts is None else contrasts.informative
        return ~self.missing & self.likelihood.informative & in_contrasts

    @property
    def unknown(self) -> np.ndarray:
        """Where the data do not give the field, which the variable `likelihood.unknown` holds."""
        return self.missing | self.likelihood.latent

    @property
    def field_name(self) -> str:
        """What the processes describe, and so the scale of impacts and trends."""
        return self.likelihood.field_name(self.design.response)

    @property
    def equation(self) -> Equation:
        """The equation on the fixed graph, or on a typical learned one."""
        return self.spatial.typical

    @property
    def fixed(self) -> dict[str, float]:
        """Parameters that the user or the likelihood has fixed, and so are not variables."""
        values = self.likelihood.fixed | dict(self.priors.numbers)
        if (learned := self.spatial.learned) is not None:
            values |= {"neighbors": learned.neighbors[0], "decay": learned.decay[0]}
        return {name: value for name, value in values.items() if name not in self.priors.scalars}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The open range of each parameter that shapes the dependence."""
        ranges = {name: process.bounds for name, process in self.processes.items()}
        if (learned := self.spatial.learned) is not None:
            ranges |= {"neighbors": (0, learned.neighbors[-1] + 1), "decay": (0, np.inf)}
        return ranges

    @property
    def exact(self) -> bool:
        """Whether the posterior reduces to a low-dimensional integral of small matrices."""
        return self._normal and not self.mixed

    @property
    def mixed(self) -> bool:
        """Whether it does so once the effects of groups or places are integrated out."""
        return self._normal and bool(self.design.groupings or self.spatial.nest)

    @property
    def _normal(self) -> bool:
        normal = self.likelihood.gaussian or isinstance(self.likelihood, NormalRows)
        return normal and self.priors.collapsible and not self.missing.any()

    @property
    def processes(self) -> dict[str, Process]:
        """The processes that have a parameter, by its name."""
        return self.spatial.processes

    @property
    def free_processes(self) -> dict[str, Process]:
        """Those of them whose parameter is not fixed."""
        return {name: p for name, p in self.processes.items() if name in self.priors.scalars}

    @property
    def labels(self) -> np.ndarray:
        """The ids of the rows, as xarray takes them."""
        return self.index.to_numpy()

    def with_fixed(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the `draws`, along a first axis, with as many of each fixed parameter."""
        size = len(next(iter(draws.values())))
        return dict(draws) | {name: np.full(size, value) for name, value in self.fixed.items()}

    def rhos(self, values: Mapping[str, Scalar]) -> tuple[Any, Any]:
        """Pick the lag and the error parameter out of `values`, or else out of the fixed ones.

        It is zero for a process without one.
        """
        values = {name: np.float64(x) for name, x in self.priors.numbers.items()} | dict(values)
        names = self.model_type.lag_parameter, self.model_type.error_parameter
        lag, error = (np.float64(0) if name is None else values[name] for name in names)
        return lag, error

    def describe(self) -> dict[str, Any]:
        """Return the specification in JSON's types, with a sketch that identifies the data.

        The sketch is a few sums that change with the response, the columns and the graph, but not
        with the order of the rows, and only by rounding from one machine to another.
        """
        equation = self.equation
        Z = equation.Z
        y = np.nan_to_num(self.y)
        y -= y.mean()
        nest = self.spatial.nest
        by_place = y if nest is None else nest.means(y[:, None])[:, 0]
        lags = equation.W.csr @ by_place, equation.error.W.csr @ by_place
        extra = (equation.scale, self.likelihood.sketch)
        sums = [np.nansum(np.abs(self.y)), y @ y, *(lag @ lag for lag in lags)]
        squares = np.einsum("ij,ij->j", Z, Z)
        # The offset keeps each cosine from zero, where rounding would be a large relative change.
        sums += [*squares, *(2 + y @ Z / np.sqrt(squares * (y @ y)))]
        sums += [0 if values is None else values @ y**2 for values in extra]
        sums += [np.abs(bound[np.isfinite(bound)]).sum() for bound in self.bounds]
        sums += [(np.bincount(g.codes, y) ** 2).sum() for g in self.design.groupings]
        graph = self.spatial.learned
        learned = graph and {"neighbors": list(graph.neighbors), "decay": list(graph.decay)}
        return {
            "model": self.model_type.name,
            "formula": self.design.formula,
            "coefficients": list(self.names),
            "likelihood": self.likelihood.name,
            "priors": self.priors.describe(),
            "fixed": self.fixed,
            "standardize": self.options.standardize,
            "case_weights": self.spatial.precisions is not None,
            "learned_weights": learned,
            "places": len(self.areas),
            "missing": int(self.missing.sum()),
            "links": int(equation.W.csr.nnz),
            "sketch": [float(value) for value in sums],
        } | self._layout()

    def _layout(self) -> dict[str, Any]:
        """Describe how the rows lie on places and in groups, unless there is nothing to say."""
        if self.options.area is None and not self.design.groupings:
            return {}
        return {
            "rows": len(self.y),
            "periods": self.spatial.panel and len(self.spatial.panel.periods),
            "fixed_effects": self.options.fixed_effects,
            "groups": sorted(grouping.name for grouping in self.design.groupings),
        }
