"""Read a prior that the user gave, and find out what the exact engine can do with it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import collect_default_updates
from pytensor.compile.mode import Mode
from pytensor.graph import Variable, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from spatial_zoo.aliases import Function, Tensor
from spatial_zoo.errors import ModelError
from spatial_zoo.ops.internals import default_transform, has_point_mass, in_double, label_of
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.priors.known import plain_parameters, recognise

_RANDOM = RandomVariable | SymbolicRandomVariable
_IMPROPER = pm.Flat.rv_type, pm.HalfFlat.rv_type
_CHECKED_DRAWS = 2_000
_REPEATED_DRAWS = 1_000
_PYTHON = Mode(linker="py", optimizer="None")


def interpreted(
    inputs: Sequence[Tensor], outputs: Variable | Sequence[Variable], seed: int = 0
) -> Callable:
    """Return a function of a small graph that runs in Python, so that nothing is compiled."""
    with graph_work():
        function = pm.compile(inputs, outputs, seed, mode=_PYTHON, on_unused_input="ignore")

    def call(*values: object) -> np.ndarray | list[np.ndarray]:
        with graph_work():
            return function(*values)

    return call


@dataclass(frozen=True, eq=False)
class UserPrior:
    """One `dist` with fixed parameters, or else any piece of model that `build` makes."""

    name: str
    dist: Any = None
    build: Callable[[], Tensor] | None = None
    example: Any = None
    #: False if the prior is improper, or holds a potential or a constraint; it has no evidence.
    normalised: bool = True

    @classmethod
    def read(
        cls, name: str, value: Any, coords: Mapping | None = None, earlier: Sequence[str] = ()
    ) -> "UserPrior":
        """Accept an unnamed distribution, a function (name, dims), or a variable factory."""
        if isinstance(value, pt.TensorVariable):
            if value.name is not None or not _is_random(value):
                raise ModelError(
                    f"The prior for {name} must be an unnamed distribution, made with .dist() as "
                    "in pm.Normal.dist(0, 1). For an expression or a hierarchy, pass a function "
                    "(name, dims) -> variable."
                )
            if _has_random_parameters(value):
                raise ModelError(
                    f"The prior for {name} has random parameters, which need names. Pass a "
                    "function (name, dims) -> variable that creates them."
                )
            _check_continuous(name, value)
            return cls(name, in_double(value), normalised=not isinstance(value.owner.op, _IMPROPER))
        if not hasattr(value, "create_variable") and (
            not callable(value) or isinstance(value, type)
        ):
            fixed = "" if coords else f" A number fixes {name}."
            raise ModelError(
                f"The prior for {name} is {value!r}. Give a distribution such as "
                "pm.Normal.dist(0, 1), a function (name, dims) -> variable, or an object with "
                f"create_variable(name).{fixed}"
            )
        dims = tuple(coords) if coords else None

        def build() -> Tensor:
            factory = getattr(value, "create_variable", None)
            variable = value(name, dims) if factory is None else factory(name)
            if not isinstance(variable, pt.TensorVariable):
                raise ModelError(f"The prior for {name} returned {variable!r}, not a variable.")
            model = pm.modelcontext(None)
            return model[name] if name in model else pm.Deterministic(name, variable, dims=dims)

        with pm.Model(model=None, coords=coords) as trial:
            # The prior on beta comes last, and may read the other parameters from the model.
            others = [pm.HalfNormal(other) for other in earlier]
            variable = build()
        own = trial.free_RVs[len(others) :]
        for rv in own:
            _check_continuous(name, rv)
        improper = any(isinstance(rv.owner.op, _IMPROPER) for rv in own)
        # A transform of the user's own may constrain the variable without renormalising it.
        constrained = any(
            type(trial.rvs_to_transforms[rv]) is not type(default_transform(rv)) for rv in own
        )
        normalised = not (improper or constrained or trial.potentials or trial.observed_RVs)
        alone = own == [variable] and len(trial.named_vars) == len(others) + 1
        if alone and not constrained and not _has_random_parameters(variable):
            return cls(name, variable, normalised=normalised)
        return cls(name, None, build, variable, normalised)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its variable."""
        variable = self.example if self.dist is None else self.dist
        if None not in variable.type.shape:
            return variable.type.shape
        known = rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize"))
        return tuple(map(int, interpreted([], cast(Variable, known))()))

    @cached_property
    def label(self) -> str:
        """A short description, such as ``Normal(0, 0.3)``."""
        if self.dist is None:
            return "hierarchical"
        op, inputs = self.dist.owner.op, self.dist.owner.inputs
        # Some wrappers do not say which of their inputs are the parameters.
        declared = isinstance(op, RandomVariable) or op.extended_signature is not None
        inputs = op.dist_params(self.dist.owner) if declared else inputs
        params = [p for p in inputs if isinstance(p, pt.TensorVariable)]
        values = plain_parameters(self.dist) if isinstance(op, RandomVariable) else None
        if values is None:
            values = interpreted([], params)() if params and not _has_components(self.dist) else []
        text = [" ".join(f"{x:.6g}" for x in np.ravel(value)) for value in values]
        return f"{label_of(op)}({', '.join(text)})"

    def check_draws(self, bounds: tuple[float, float]) -> None:
        """Refuse a hierarchical prior that leaves `bounds`, since it cannot be truncated."""
        if not self.normalised:
            return
        draw = interpreted([], self.example if self.dist is None else self.dist)
        draws = np.array([draw() for _ in range(_CHECKED_DRAWS)])
        if draws.min() < bounds[0] or draws.max() > bounds[1]:
            raise ModelError(
                f"The prior for {self.name} reaches past its range ({bounds[0]:.6g}, "
                f"{bounds[1]:.6g}), and only a plain scalar prior is truncated for you. Bound "
                "it yourself, for instance with pm.Truncated."
            )


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, _RANDOM)


def _check_continuous(name: str, dist: Tensor) -> None:
    """Refuse point masses among real numbers, which no engine would weigh against a density."""
    if not dist.dtype.startswith("float"):
        return
    ops = [variable.owner.op for variable in ancestors([dist]) if variable.owner is not None]
    found = any(map(has_point_mass, ops))
    if not found and isinstance(dist.owner.op, SymbolicRandomVariable):
        # A distribution of the user's own making shows them by repeating a value.
        with suppress(NotImplementedError, TypeError, ValueError):
            many = change_dist_size(dist, (_REPEATED_DRAWS,), expand=True)
            draws = np.sort(interpreted([], many)().astype(float), axis=0)
            found = bool((draws[4:] == draws[:-4]).any())
    if found:
        raise ModelError(
            f"The prior for {name} has a point mass, as a censored, hurdle or Dirac distribution "
            "does, and only a continuous one can be used. For bounds use pm.Truncated. To weigh a "
            "fixed value, give that number as the prior of a second model, and use sz.compare."
        )


def _has_components(dist: Tensor) -> bool:
    return any(map(_is_random, ancestors(dist.owner.inputs)))


def _has_random_parameters(dist: Tensor) -> bool:
    """Mixtures hold their components as inputs; only those that reach the density count."""
    if not _has_components(dist):
        return False
    return bool(collect_default_updates([pm.logp(dist, dist.type(), warn_rvs=False)]))


def log_density_of(name: str, dist: Tensor) -> Function:
    """Return the log density of a scalar distribution as a NumPy function."""
    if (known := recognise(dist)) is not None:
        return known.log_density
    x = pt.vector(dtype=dist.dtype)
    function = pytensor.function([x], pm.logp(dist, x), mode=_PYTHON)

    def log_density(values: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"), graph_work():
                result = function(np.ravel(values).astype(dist.dtype))
        except ParameterValueError as error:
            reason = str(error).splitlines()[0]
            raise ModelError(f"The prior for {name} needs other parameters: {reason}.") from None
        return np.where(np.isnan(result), -np.inf, result).reshape(np.shape(values))

    return log_density


def support_of(name: str, dist: Tensor, bounds: tuple[float, float]) -> tuple[float, float]:
    """Find the ends of a scalar distribution's support by searching its density."""
    if (known := recognise(dist)) is not None:
        return known.support
    log_density = log_density_of(name, dist)
    centre = float(np.nan_to_num(interpreted([], support_point(dist))(), posinf=1, neginf=-1))
    steps = 2.0 ** np.arange(-40, 60, 0.5)
    across = np.linspace(max(bounds[0], -50), min(bounds[1], 50), 999)
    x = np.unique([*(centre - steps), centre, *(centre + steps), *across])
    inside = np.flatnonzero(log_density(x) > -np.inf)
    if len(inside) == 0:
        raise ModelError(f"The prior for {name} has no density anywhere. Check its parameters.")

    def edge(last: int, step: int) -> float:
        if not 0 <= last + step < len(x):
            return step * np.inf
        near, far = x[last], x[last + step]
        for _ in range(9):
            between = np.linspace(near, far, 129)
            i = np.flatnonzero(log_density(between) > -np.inf)[-1]
            near, far = between[i], between[min(i + 1, 128)]
        return 0.0 if abs(near) < 1e-15 * abs(centre) else float(near)

    return edge(inside[0], -1), edge(inside[-1], 1)


def confine(
    name: str, dist: Tensor, bounds: tuple[float, float]
) -> tuple[Tensor, tuple[float, float]]:
    """Truncate and renormalise a scalar prior where it passes `bounds`; return its support too."""
    if dist.ndim != 0 or not dist.dtype.startswith("float"):
        raise ModelError(f"The prior for {name} must be a continuous distribution of one number.")
    low, high = support_of(name, dist, bounds)
    if isinstance(dist.owner.op, _IMPROPER) and np.isfinite(bounds).any():
        start, end = np.float64(max(low, bounds[0])), np.float64(bounds[1])
        return pm.Uniform.dist(start, end) if end < np.inf else pm.HalfFlat.dist(), (start, end)
    span = f"({bounds[0]:.6g}, {bounds[1]:.6g})"
    support = max(low, bounds[0]), min(high, bounds[1])
    if support[0] >= support[1]:
        raise ModelError(f"The prior for {name} lies outside its range {span}. Move it inside.")
    slack = 1e-12 * np.abs(np.nan_to_num(bounds, posinf=0, neginf=0))
    if low < bounds[0] - slack[0] or high > bounds[1] + slack[1]:
        lower, upper = (np.float64(end) if np.isfinite(end) else None for end in support)
        try:
            dist = pm.Truncated.dist(change_dist_size(dist, ()), lower=lower, upper=upper)
            pm.logp(dist, pt.scalar())
        except (NotImplementedError, TypeError):
            raise ModelError(
                f"The prior for {name} reaches past its range {span}, and PyMC cannot truncate "
                "it. Choose one inside the range, such as pm.Uniform or pm.TruncatedNormal."
            ) from None
    return dist, support


def register(
    name: str, dist: Tensor, support: tuple[float, float], dim: str | None = None
) -> Tensor:
    """Add a fresh copy of a distribution to the model in context."""
    variable, options = change_dist_size(dist, (), expand=True), {}
    if np.isfinite(support).any() and default_transform(variable) is None:
        lower, upper = (end if np.isfinite(end) else None for end in support)
        options["default_transform"] = Interval(lower, upper)
    return pm.modelcontext(None).register_rv(variable, name, dims=dim and (dim,), **options)


def normal_moments(dist: Tensor, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and a factor of the covariance, if the vector `dist` is Normal."""
    op, shape = dist.owner.op, (k,)
    if not isinstance(op, pm.Normal.rv_type | pm.MvNormal.rv_type):
        return None
    mean, spread = plain_parameters(dist) or interpreted([], list(op.dist_params(dist.owner)))()
    mean = np.broadcast_to(mean, shape).astype(float)
    try:
        if isinstance(op, pm.MvNormal.rv_type):
            return mean, np.linalg.cholesky(spread.astype(float))
        if (spread > 0).all():
            return mean, np.diag(np.broadcast_to(spread, shape).astype(float))
    except np.linalg.LinAlgError:
        pass
    raise ModelError("The Normal prior for beta needs a positive spread. Check its parameters.")
