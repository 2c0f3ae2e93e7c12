"""Each place's risk, under a model of counts or of zeros and ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from spatial_zoo.limits import BATCH

if TYPE_CHECKING:
    from pymc import Model


@dataclass(frozen=True, eq=False)
class Risks:
    """A row for each place. A relative risk is a rate over the `reference` rate.

    `overall` says whether that is the data's own rate, and `threshold` is a relative risk.
    """

    table: pd.DataFrame
    reference: float
    overall: bool
    threshold: float

    @classmethod
    def of(
        cls, model: "Model", idata: xr.DataTree, reference: float | None, threshold: float | None
    ) -> Self:
        """Summarise the draws. By default the reference is the overall rate, the threshold 1."""
        from spatial_zoo.analysis import means
        from spatial_zoo.analysis.draws import Draws

        draws = Draws.of(model, idata)
        spec, threshold = draws.spec, threshold or 1.0
        rate = reference or means.overall_rate(draws)
        rates = means.fitted(model, idata, per_exposure=means.has_exposure(spec.likelihood))
        by_place = rates.to_numpy().reshape(draws.size, -1)
        # Quantiles copy what they sort, so they take a few places at a time.
        blocks = np.array_split(by_place, 1 + by_place.size // BATCH, axis=1)
        mean, lower, upper, above = np.hstack([_summary(x, threshold * rate) for x in blocks])
        size = getattr(spec.likelihood, "size", 1.0)
        columns = {
            "id": spec.index.to_list(),
            "observed": spec.design.y,
            "exposure": size,
            "fitted": size * mean,
            "fitted_lower": size * lower,
            "fitted_upper": size * upper,
            "relative_risk": mean / rate,
            "relative_risk_lower": lower / rate,
            "relative_risk_upper": upper / rate,
            "exceedance": above,
        }
        return cls(pd.DataFrame(columns), rate, reference is None, threshold)

    @property
    def baseline(self) -> str:
        """What a relative risk of 1 is, in words."""
        return f"{'the overall' if self.overall else 'a'} rate of {self.reference:.3g}"


def _summary(rates: np.ndarray, threshold: float) -> np.ndarray:
    ends = np.quantile(rates, [0.025, 0.975], axis=0)
    return np.vstack([rates.mean(axis=0), ends, (rates > threshold).mean(axis=0)])
