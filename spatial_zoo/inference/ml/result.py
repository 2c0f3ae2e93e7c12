"""What maximum likelihood returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from spatial_zoo.inference.ml.likelihood import NOTHING, Held
from spatial_zoo.inference.ml.search import AT_END
from spatial_zoo.specification.spatial_design import SpatialDesign


@dataclass(frozen=True)
class ChiSquaredTest:
    """A `statistic`, its degrees of freedom `df`, and the `p_value` of the null hypothesis."""

    statistic: float
    df: int
    p_value: float


def chi_squared(statistic: float, df: int) -> ChiSquaredTest:
    """Return the test of a statistic that only rounding can have made negative."""
    statistic = max(float(statistic), 0.0)
    return ChiSquaredTest(statistic, df, float(stats.chi2.sf(statistic, df)))


def on_boundary(statistic: float, df: int, rho: float) -> ChiSquaredTest:
    """Return the test of a null hypothesis with rho = 0, where rho cannot be negative.

    Under it the estimate `rho` is zero half the time, and then adds nothing. So the statistic is an
    equal mixture of chi-squared with df and with df - 1 degrees of freedom (Self and Liang, 1987).
    """
    if df == 1 and rho < AT_END:
        return ChiSquaredTest(0.0, df, 1.0)
    test = chi_squared(statistic, df)
    fewer = chi_squared(statistic, df - 1).p_value if df > 1 else 0.0
    return replace(test, p_value=(test.p_value + fewer) / 2)


@dataclass(frozen=True, eq=False)
class Sample:
    """What tests need of a fitted model. It leaves out the priors, which may not pickle."""

    #: The response as it was observed, with any `offset` still in it.
    y: pd.Series
    spatial: SpatialDesign
    #: The learned weights' decay and neighbors, whether fixed or estimated.
    weights: dict[str, float]
    offset: np.ndarray | float = 0.0
    held: Held = NOTHING
    #: Every parameter that a number fixes.
    fixed: Mapping[str, float] = field(default_factory=dict)
    #: The case weights of rows that share places.
    weights_of_rows: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class MLResult:
    """The result of `fit_ml`. `impacts` and `predict` take it in place of draws.

    Attributes
    ----------
    params : pandas.Series
        The coefficients, then those of "sigma", "rho", "rho_error", "decay" and "neighbors" that
        the model leaves free, with the standard deviations of any groups and "sigma_row".
        sigma^2 is the sum of squares over n, or under fixed effects over the number of contrasts.
    covariance : pandas.DataFrame
        The asymptotic covariance of `params`. It is NaN for "neighbors" and for an estimate at the
        end of its range, and treats those as known.
    information : {"expected", "observed"}
        What `covariance` inverts: the first up to 1,000 places, and the second beyond.
    log_likelihood : float
    dependence_test : ChiSquaredTest or None
        The likelihood-ratio test of rho = 0, and of rho_error = 0 with it, keeping the same
        columns and any fixed values; None without a free rho. Its p-value is NaN if the weights
        were estimated, as the statistic is then not chi-squared. In `bym2` and `leroux`, whose rho
        cannot be negative, it is half that of chi-squared, or 1 if the estimate is zero.
    optima : pandas.DataFrame
        Each local maximum found, the highest first: its ``rho``, ``rho_error`` and
        ``log_likelihood``, as far as the model leaves them free.
    specification : str
        The model and a sketch of its data, as JSON.
    """

    params: pd.Series
    covariance: pd.DataFrame
    information: str
    log_likelihood: float
    dependence_test: ChiSquaredTest | None
    optima: pd.DataFrame
    specification: str
    _sample: Sample = field(kw_only=True)
    #: The means of any groups' intercepts and places' field, at the estimates.
    _effects: Mapping[str, pd.Series] = field(default_factory=dict, kw_only=True)

    @property
    def standard_errors(self) -> pd.Series:
        """The square roots of the diagonal of `covariance`."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.params.index, name="std_error")

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 (number of `params`) - 2 `log_likelihood`."""
        return 2 * len(self.params) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Return ``estimate``, ``std_error``, ``z`` and the two-sided ``p_value``, by parameter.

        There is no z for a standard deviation, decay or neighbors. The p-value of a rho that
        cannot be negative is one-sided.
        """
        z = self.params / self.standard_errors
        scalars = z.index[len(self._sample.spatial.typical.Z.T) :]
        z[scalars.difference(["rho", "rho_error"])] = np.nan
        table = {"estimate": self.params, "std_error": self.standard_errors, "z": z}
        processes = self._sample.spatial.processes
        sides = np.where(z.index.isin([k for k, p in processes.items() if p.one_sided]), 1, 2)
        return pd.DataFrame(table).assign(p_value=sides * stats.norm.sf(z.abs()))

    def __repr__(self) -> str:
        spatial = self._sample.spatial
        model_type = spatial.model_type
        names = model_type.lag_parameter, model_type.error_parameter, "sigma"
        pairs = zip(names, self._sample.held, strict=True)
        held = "".join(f", {name} fixed at {x:g}" for name, x in pairs if x is not None)
        if spatial.panel and (effects := spatial.panel.fixed_effects):
            held += f", fixed_effects={effects!r}"
        return (
            f"{model_type.title} by maximum likelihood{held}\n"
            f"{len(self._sample.y):,} {'rows' if spatial.panel or spatial.nest else 'places'}, "
            f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}\n"
            + self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        )


#: The draws of `fit` or `pymc.sample`, or the estimate of `fit_ml`.
type Fitted = xr.DataTree | MLResult
