"""The page's pictures, as PNG inside the page: a picture cannot carry a script."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from spatial_zoo import plots
from spatial_zoo.analysis.means import has_exposure, scale_name
from spatial_zoo.errors import SpatialZooError
from spatial_zoo.likelihoods import ScaleMixture
from spatial_zoo.report import words
from spatial_zoo.report.results import Results
from spatial_zoo.weights.geometry import geometry_column

# Small in inches and dense in dots, so that lettering is still legible on a phone.
_MAP, _DPI = (4.6, 3.8), 190
_MOST_COVARIATES = 30


@dataclass(frozen=True)
class Picture:
    """A captioned image; without a `source`, the text says why it could not be drawn."""

    title: str
    text: str
    source: str | None


def _picture(
    title: str, text: str, draw: Callable, size: tuple[float, float], titled: bool = True
) -> Picture:
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    try:
        draw(ax=(ax := figure.add_subplot()))
    except SpatialZooError as error:
        return Picture(title, f"This could not be drawn. {error}", None)
    if not titled:
        ax.set_title("")
    figure.savefig(buffer, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, text, f"data:image/png;base64,{encoded}")


def risk_maps(results: Results) -> list[Picture]:
    """Map the relative risks, and the probability that each is above the threshold."""
    if (risks := results.risks) is None or geometry_column(results.data) is None:
        return []
    fitted = results.model, results.idata, results.data
    reference = None if risks.overall else risks.reference
    at_overall = risks.overall and risks.threshold == 1
    rate = None if at_overall else risks.threshold * risks.reference
    drawings: list[tuple[str, str, Callable]] = [
        (
            "Relative risk",
            f"Each place's fitted rate, as a multiple of {risks.baseline}.",
            partial(plots.relative_risk, *fitted, reference=reference),
        ),
        (
            "Exceedance",
            f"The probability that the relative risk is above {risks.threshold:g}. Near one half, "
            "the data cannot tell.",
            partial(plots.exceedance, *fitted, rate),
        ),
    ]
    if words.binary(results):
        p = pd.Series(risks.table["fitted"].to_numpy(), results.spec.index, name="Probability")
        text = f"The posterior mean of {words.response_scale(results)}."
        if getattr(results.spec.likelihood, "noiseless", False):
            text += " It rests on the covariates, and not on the responses seen nearby."
        drawings.insert(0, ("Fitted probability", text, partial(plots.choropleth, p, results.data)))
    # The captions say what the maps' own titles do, which are too long for so small a figure.
    return [_picture(*drawing, _MAP, titled=False) for drawing in drawings]


def maps(results: Results) -> list[Picture]:
    """Map the response, the residuals and whatever else the model has by place."""
    if geometry_column(results.data) is None:
        return []
    spec, fitted = results.spec, (results.model, results.idata, results.data)
    response = pd.Series(spec.design.y, spec.index, name=spec.design.response)
    drawings: list[tuple[str, str, Callable]] = [
        ("The response", "As observed.", partial(plots.choropleth, response, results.data))
    ]
    if results.risks is not None and has_exposure(spec.likelihood):
        exposure = results.risks.table["exposure"].replace(0, float("nan")).to_numpy()
        rates = (response / exposure).rename(scale_name(spec, per_exposure=True))
        text = "Before any smoothing. Small places take extreme values by chance."
        drawings.append(("Observed rate", text, partial(plots.choropleth, rates, results.data)))
    where = " in the latent field" * spec.likelihood.latent
    text = f"What the covariates leave unexplained{where}. A spatial model expects clusters here."
    drawings.append(("Raw residuals", text, partial(plots.residuals, *fitted, kind="raw")))
    if spec.processes:
        text = "What is left after the spatial dependence. This should look like noise."
        drawings.append(
            ("Filtered residuals", text, partial(plots.residuals, *fitted, kind="filtered"))
        )
    if spec.spline_basis is not None:
        text = "The smooth trend over the map that the splines add."
        drawings.append(("Spline trend", text, partial(plots.spline_surface, *fitted)))
    if isinstance(spec.likelihood, ScaleMixture):
        text = "Places with a large factor fit badly, and count for less."
        drawings.append(("Outliers", text, partial(plots.outlier_variances, *fitted)))
    return [_picture(*drawing, _MAP) for drawing in drawings]


def impacts(results: Results) -> Picture | None:
    """Draw the impacts, unless they only repeat the coefficients or are too many to read."""
    effects = results.effects if results.response_effects is None else results.response_effects
    count = effects.sizes["coef"]
    if not (results.spills_over and 0 < count <= _MOST_COVARIATES):
        return None
    text = "An interval that crosses zero leaves the direction in doubt."
    return _picture("Impacts", text, partial(plots.impacts, effects), (7, 1.3 + count / 2))


def learned_weights(results: Results) -> Picture | None:
    """Draw the posterior of the weights, if any of it was learned."""
    if not {"neighbors", "decay"} & set(results.spec.priors.scalars):
        return None
    text = "How many neighbours count, and how fast their weight falls with each rank."
    return _picture("Learned weights", text, partial(plots.learned_weights, results.idata), _MAP)
