"""Each place's risk, under a model of counts or of zeros and ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from spatial_zoo.limits import BATCH

if TYPE_CHECKING:
    from pymc import Model

    from spatial_zoo.specification.spec import Specification


def has_risks(spec: "Specification") -> bool:
    """Say whether the response is drawn from a latent field, and is not a Normal one in places."""
    return spec.likelihood.latent and not spec.likelihood.conjugate


@dataclass(frozen=True, eq=False)
class Risks:
    """A row for each of the model's. A relative risk is a rate over the `reference` rate.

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
        from spatial_zoo.analysis.draws import Draws
        from spatial_zoo.analysis.fitted import means

        draws = Draws.of(model, idata)
        spec, threshold = draws.spec, threshold or 1.0
        rate = reference or means.overall_rate(draws)
        rates = means.fitted(model, idata, per_exposure=means.has_exposure(spec.likelihood))
        by_place = rates.to_numpy().reshape(draws.size, -1)
        if (panel := spec.spatial.panel) is not None and not panel.balanced:
            by_place = by_place[:, panel.cells]
        # Quantiles copy what they sort, so they take a few places at a time.
        blocks = np.array_split(by_place, 1 + by_place.size // BATCH, axis=1)
        mean, lower, upper, above = np.hstack([_summary(x, threshold * rate) for x in blocks])
        size = getattr(spec.likelihood, "size", 1.0)
        columns = {
            **_ids(spec),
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


def _ids(spec: "Specification") -> dict[str, list]:
    """Return the columns that say whose risk each is."""
    if spec.spatial.panel is not None:
        place, period = (spec.index.get_level_values(level).to_list() for level in (0, 1))
        return {"id": place, "period": period}
    if (nest := spec.spatial.nest) is not None:
        return {"id": spec.index.to_list(), "area": nest.areas[nest.codes].to_list()}
    return {"id": spec.index.to_list()}


def _summary(rates: np.ndarray, threshold: float) -> np.ndarray:
    ends = np.quantile(rates, [0.025, 0.975], axis=0)
    return np.vstack([rates.mean(axis=0), ends, (rates > threshold).mean(axis=0)])
