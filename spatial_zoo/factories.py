"""The public factories, made from one signature and the table of model types."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, cast

import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Weights
from spatial_zoo.builder.build import build
from spatial_zoo.errors import suggestion
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.specify import specify
from spatial_zoo.weights import LearnedKNN

_DOCSTRING = """{model.title}: ``{model.equation}``.

The innovations e are independent Normal(0, sigma). ``models/{model.name}.md`` gives the range of
rho, the default priors and advice on use.

Parameters
----------
formula : str
    Such as ``"log(price) ~ rooms + C(kind)"``. ``(1|g)`` adds an intercept for each group, with
    a learned sd. A formula is Python code: never take one from a stranger.
data : DataFrame or GeoDataFrame
    One row for each place, indexed by its id; or, with `area`, a long table in any order.
weights : libpysal Graph or W, DataFrame, dict, SciPy or NumPy matrix, or LearnedKNN
    A matrix is matched to the rows by position, and the others to ``data.index`` by id.
priors : str or dict, default "default"
    "default", "adaptive", "conjugate", "flat" or "jeffreys"; or priors by parameter name, over the
    default. Each is an unnamed PyMC distribution, a function ``(name, dims) -> variable``, or an
    object with ``create_variable(name)``; that of ``beta`` may be "adaptive". The adaptive prior
    learns a ``width`` for each block of columns: use it to compare models whose columns differ.
    A number fixes a scalar parameter, as in ``{{"rho": 0.5}}``, which is then not a variable.
likelihood : str or callable, default "normal"
    "normal" or "student_t" for the innovations. With "poisson", "negative_binomial", their
    ``zero_inflated_`` forms, "binomial", "bernoulli", "probit" or a function
    ``(field, data) -> unnamed distribution``, the equation describes a latent field instead of the
    response.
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
censored : pair of str or float, optional
    The lower and upper bound of each missing response, on the scale of the formula's left side:
    columns, or numbers such as ``(0, 9)``. NaN in a column, or None, means no bound.
coordinates : (str, str), optional
    Columns to use in place of the geometry's centroids, for splines and learned weights.
nu : float, optional
    Fix the degrees of freedom of "student_t". Otherwise they have a prior.
exposure : str or array_like, optional
    Multiplies the mean of "poisson", "negative_binomial" and their zero-inflated forms.
trials : str or array_like, optional
    The numbers of trials of "binomial".
area : str, optional
    The column that gives each row's place, matched to the weights by id. Without `time`, the rows
    of a place share its field, and a Normal response gains ``sigma_row``.
time : str, optional
    The column that gives each row's period in a panel. The processes act within each period.
fixed_effects : {{"area", "time", "both"}}, optional
    Remove these effects from a panel's Normal response, by contrasts. They absorb the intercept.
dynamic : bool, default False
    Add a panel's response in the period before, ``lag_y``, and its spatial lag, ``W_lag_y``.
{error_weights}
Returns
-------
pymc.Model
    With the variables ``beta`` (dim ``coef``), ``sigma`` and any others of the equation that are
    not fixed, and the observed ``y`` (dim ``area``).
"""
_ERROR_WEIGHTS = """error_weights : libpysal Graph or W, or SciPy or NumPy matrix, optional
    W2, if the errors have another graph than the response.
"""


class Factory[**P](Protocol):
    """What editors and type checkers see of a factory; P is the signature of `Options`."""

    __name__: str

    def __call__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Weights | LearnedKNN | None = None,
        *args: P.args,
        **options: P.kwargs,
    ) -> pm.Model:
        """Return the model."""


def _factory[**P](model_type: ModelType, keywords: Callable[P, Options]) -> Factory[P]:
    known = inspect.signature(keywords).parameters

    @graph_work()
    def factory(
        formula: str, data: pd.DataFrame, weights: Weights | LearnedKNN | None = None, **given: Any
    ) -> pm.Model:
        for name in given.keys() - known:
            raise TypeError(f"{model_type.name} has no option {name!r}. {suggestion(name, known)}")
        return build(specify(model_type, formula, data, weights, Options(**given)))

    two_graphs = model_type.error_parameter == "rho_error"
    shown = [p for name, p in known.items() if two_graphs or name != "error_weights"]
    signature = inspect.signature(factory)
    *leading, _ = signature.parameters.values()
    vars(factory)["__signature__"] = signature.replace(parameters=leading + shown)
    factory.__name__ = factory.__qualname__ = model_type.name
    factory.__module__ = "spatial_zoo"
    second = _ERROR_WEIGHTS * two_graphs
    factory.__doc__ = _DOCSTRING.format(error_weights=second, model=model_type)
    return cast(Factory[P], factory)


FACTORIES = {name: _factory(model_type, Options) for name, model_type in MODEL_TYPES.items()}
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
icar = FACTORIES["icar"]
bym2 = FACTORIES["bym2"]
leroux = FACTORIES["leroux"]
