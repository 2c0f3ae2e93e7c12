"""The specification of a model: checked numbers, kept apart from the PyMC graph."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from spatial_zoo.aliases import Bounds, Scalar, Values
from spatial_zoo.design import Design, SplineBasis
from spatial_zoo.latent import Component, Hyperparameter
from spatial_zoo.likelihoods import Latent, Likelihood
from spatial_zoo.likelihoods.working import WorkingResponse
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
    #: Every hyperparameter by name, the fixed ones too.
    hyperparameters: Mapping[str, Hyperparameter]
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
    def field_index(self) -> pd.Index:
        """The ids of the values of the spatial field: the places that rows share, or the rows."""
        return self.spatial.placement.ids(self.index)

    @property
    def dim(self) -> str:
        """The name of the dim that runs over the rows."""
        return "area" if self.options.area is None else "row"

    @property
    def components(self) -> tuple[Component, ...]:
        """The components that are variables: any field that rows share, and the formula's terms."""
        return self.spatial.components

    def unknown_field(self, values: Values) -> np.ndarray:
        """Return draws of the field in the rows where it is `unknown`."""
        field = self.equation.unknown_field(values, self.likelihood.unknown, slice(None))
        shift = np.asarray(self.likelihood.shift)
        return field - shift[self.unknown] if shift.ndim else field

    @cached_property
    def working(self) -> WorkingResponse:
        """A Normal stand-in for a latent likelihood."""
        level = self.priors.beta.scales.centre
        return cast(Latent, self.likelihood).working_response(self.y, self.equation.Z, level)

    def imputed(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the responses that are missing over a latent field, given draws of the parameters.

        Any other missing response is a variable of the model, and the result is then empty.
        """
        if not (isinstance(self.likelihood, Latent) and self.missing.any()):
            return {}
        absent, values = np.flatnonzero(self.missing), self.with_fixed(values)
        field = self.equation.unknown_field(values, self.likelihood.unknown, absent)
        return {"y_missing": self.likelihood.at(absent).impute(self.bounds, field, values, rng)}

    @property
    def stored_rows(self) -> np.ndarray:
        """The rows whose field is a variable, since neither the data nor the predictor give it."""
        return self.unknown & (not self.spatial.placement.shared)

    @property
    def variables(self) -> list[str]:
        """The names of the variables that a fit must have for it to be read."""
        names = ["beta", *self.priors.hyperparameters, *(c.name for c in self.components)]
        if self.stored_rows.any():
            names.append(self.likelihood.unknown)
        return names

    @property
    def draw_size(self) -> int:
        """How many values a draw has by row, place or group."""
        by_row = int((self.stored_rows | self.missing).sum())
        return by_row + sum(component.gmrf.size for component in self.components)

    @cached_property
    def missing(self) -> np.ndarray:
        """Which responses are missing."""
        return np.isnan(self.y)

    @property
    def censored(self) -> bool:
        """Whether any missing response is known to lie within bounds."""
        return bool(np.isfinite(self.bounds).any())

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
        return self.likelihood.fixed | dict(self.priors.numbers) | self.spatial.fixed

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The open range of each parameter that shapes the spatial dependence."""
        names = [*self.processes, *self.spatial.of_graph]
        supports = {name: self.hyperparameters[name].support for name in names}
        return {name: (support.low, support.high) for name, support in supports.items()}

    @property
    def exact(self) -> bool:
        """Whether the posterior reduces to a low-dimensional integral of small matrices."""
        return self.conjugate and not self.components

    @property
    def conjugate(self) -> bool:
        """Whether beta and all the components integrate out in closed form."""
        return self.likelihood.conjugate and self.priors.collapsible and not self.missing.any()

    @property
    def processes(self) -> dict[str, Process]:
        """The processes that have a parameter, by its name."""
        return self.spatial.processes

    @property
    def free_processes(self) -> dict[str, Process]:
        """Those of them whose parameter is not fixed."""
        return {
            name: p for name, p in self.processes.items() if name in self.priors.hyperparameters
        }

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
        by_place = self.spatial.placement.means(y[:, None])[:, 0]
        lags = equation.W.csr @ by_place, equation.error.W.csr @ by_place
        extra = (equation.scale, self.likelihood.sketch)
        sums = [np.nansum(np.abs(self.y)), y @ y, *(lag @ lag for lag in lags)]
        squares = np.einsum("ij,ij->j", Z, Z)
        # The offset keeps each cosine from zero, where rounding would be a large relative change.
        sums += [*squares, *(2 + y @ Z / np.sqrt(squares * (y @ y)))]
        sums += [0 if values is None else values @ y**2 for values in extra]
        sums += [np.abs(bound[np.isfinite(bound)]).sum() for bound in self.bounds]
        sums += [((y @ term.projector) ** 2).sum() for term in self.spatial.terms]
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
            "offset": self._offset_sketch(y),
        } | self._layout()

    def _offset_sketch(self, centred_response: np.ndarray) -> list[float]:
        """Return the offset's cosines with a constant and the response, which show its sign."""
        offset = np.broadcast_to(self.likelihood.offset, len(centred_response))
        if not offset.any():
            return []
        others = np.ones(len(offset)), centred_response
        return [float(offset @ x / (np.linalg.norm(offset) * np.linalg.norm(x))) for x in others]

    def _layout(self) -> dict[str, Any]:
        """Describe how the rows lie on places and in groups, unless there is nothing to say."""
        if self.options.area is None and not self.spatial.terms:
            return {}
        return {
            "rows": len(self.y),
            "periods": self.spatial.panel and len(self.spatial.panel.periods),
            "fixed_effects": self.options.fixed_effects,
            "groups": sorted(term.name for term in self.spatial.terms),
        }
