"""The public factories, made from one signature and the table of families."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from spatial_zoo.design import Splines
from spatial_zoo.models.builder import build
from spatial_zoo.models.families import FAMILIES, Family
from spatial_zoo.models.spec import Options
from spatial_zoo.models.specify import specify

_DOCSTRING = """{title}: ``{equation}``.

The innovations e are independent Normal(0, sigma). ``models/{name}.md`` gives the range of rho,
the default priors and advice on use.

Parameters
----------
formula : str
    Such as ``"log(price) ~ rooms + C(kind)"``. It is Python code: never take one from a stranger.
data : DataFrame or GeoDataFrame
    One row for each place, indexed by its id.
weights : libpysal Graph or W, SciPy or NumPy matrix, or LearnedKNN
    A graph is matched to ``data.index`` by id, and a matrix by position.
priors : str or dict, default "default"
    "default", "conjugate", "flat" or "jeffreys"; or priors by parameter name, over the default.
    Each is an unnamed PyMC distribution, a function ``(name, dims) -> variable``, or an object
    with ``create_variable(name)``.
likelihood : str or callable, default "normal"
    "normal" or "student_t" for the innovations. With "poisson", "negative_binomial", "binomial",
    "bernoulli" or a function ``(field, data) -> unnamed distribution``, the equation describes a
    latent field instead of the response.
standardize : bool, default True
    Divide each row of the weights by its sum.
durbin : bool or list of str, default False
    Add the spatial lags of all terms, or of those listed. A Durbin factory lags all unless given
    a list.
splines : int or Splines, optional
    Add a natural cubic spline of each coordinate, with this many degrees of freedom.
case_weights : str or array_like, optional
    Precisions: innovation i has variance ``sigma^2 / weight_i``.
missing : {{"raise", "drop", "impute"}}, default "raise"
    "drop" removes incomplete rows from data and graph. "impute" keeps places without a response,
    and the fit returns it as ``y_missing``.
censored : (str, str), optional
    Columns with the lower and upper bound of each missing response, on the scale of the
    formula's left side. NaN, or None for a column, means no bound.
coordinates : (str, str), optional
    Columns to use in place of the geometry's centroids, for splines and learned weights.
nu : float, optional
    Fix the degrees of freedom of "student_t". Otherwise they have a prior.
exposure : str or array_like, optional
    Multiplies the mean of "poisson" and "negative_binomial".
trials : str or array_like, optional
    The numbers of trials of "binomial".
{error_weights}
Returns
-------
pymc.Model
    With the variables ``beta`` (dim ``coef``), ``sigma``, any others of the equation, and the
    observed ``y`` (dim ``area``).
"""
_ERROR_WEIGHTS = """error_weights : libpysal Graph or W, or SciPy or NumPy matrix, optional
    W2, if the errors have another graph than the response.
"""


def _factory(family: Family) -> Callable[..., pm.Model]:
    def factory(
        formula: str,
        data: pd.DataFrame,
        weights: Any = None,
        *,
        priors: str | Mapping[str, Any] = "default",
        likelihood: str | Callable[..., Any] = "normal",
        standardize: bool = True,
        durbin: bool | Sequence[str] = False,
        splines: int | Splines | None = None,
        case_weights: Any = None,
        missing: str = "raise",
        censored: tuple[Any, Any] | None = None,
        coordinates: tuple[str, str] | None = None,
        nu: float | None = None,
        exposure: Any = None,
        trials: Any = None,
        error_weights: Any = None,
    ) -> pm.Model:
        given = locals()
        options = Options(**{name: given[name] for name in Options.__dataclass_fields__})
        return build(specify(family, formula, data, weights, options))

    two_graphs = family.error_parameter == "rho_error"
    signature = inspect.signature(factory)
    shown = [p for p in signature.parameters.values() if two_graphs or p.name != "error_weights"]
    factory.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
    factory.__name__ = factory.__qualname__ = family.name
    factory.__module__ = "spatial_zoo"
    factory.__doc__ = _DOCSTRING.format(error_weights=_ERROR_WEIGHTS * two_graphs, **vars(family))
    return factory


FACTORIES = {name: _factory(family) for name, family in FAMILIES.items()}
linear = FACTORIES["linear"]
slx = FACTORIES["slx"]
mess = FACTORIES["mess"]
mess_durbin = FACTORIES["mess_durbin"]
mess_error = FACTORIES["mess_error"]
sar = FACTORIES["sar"]
sdm = FACTORIES["sdm"]
sem = FACTORIES["sem"]
sdem = FACTORIES["sdem"]
sac = FACTORIES["sac"]
gnm = FACTORIES["gnm"]
hcar = FACTORIES["hcar"]
wcar = FACTORIES["wcar"]
acar = FACTORIES["acar"]
