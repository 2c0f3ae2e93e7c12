"""Notice when the default prior, which is meant to say next to nothing, has moved a coefficient."""

import numpy as np
import xarray as xr

from spatial_zoo.errors import PriorWarning, listing, warn
from spatial_zoo.inference.exact.collapse import Collapse
from spatial_zoo.inference.exact.integrand import collapse_of
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification


def _regression(
    spec: Specification, equation: Equation, typical: dict
) -> tuple[np.ndarray, np.ndarray]:
    """Return (root, target): at `typical` values the data say that root beta = target + noise.

    The components are among those values.
    """
    rho, rho_error = spec.rhos(typical)
    components = equation.predictor.of_components(typical)
    if spec.likelihood.latent:
        working = spec.working
        # A field that is among the components is given, and any other is noise in each row.
        precision = np.where(spec.stored_rows, working.marginal_precision, working.precision)
        weight = np.sqrt(precision) / typical.get("sigma_row", 1)
        U, R = np.linalg.qr(equation.Z * weight[:, None])
        lagged = equation.lag.apply(rho, working.start) + working.response - working.start
        return R, (lagged - components) * weight @ U
    if spec.missing.any() or spec.spatial.learned is not None or components.any():
        y = spec.design.y.copy()
        y[spec.missing] = typical.get("y_missing", ())
        if components.any():
            y -= equation.lag.solve(rho, components)
        collapse = Collapse(equation, y - spec.likelihood.shift)
    else:
        collapse = collapse_of(spec)
    fit = collapse.at(rho, rho_error)
    return fit.root @ fit.R / typical["sigma"], fit.projection / typical["sigma"]


def warn_of_shrinkage(spec: Specification, posterior: xr.Dataset) -> None:
    """Name the coefficients that the default prior has moved by more than a standard error."""
    needed = [*spec.priors.names, *["y_missing"] * bool(spec.missing.any())]
    needed += [component.name for component in spec.components]
    if spec.priors.beta.kind != "default" or not set(needed) <= set(posterior):
        return
    typical: dict = {name: posterior[name].to_numpy().mean(axis=(0, 1)) for name in needed}
    typical |= spec.fixed
    if "neighbors" in posterior:
        typical["neighbors"] = np.bincount(posterior["neighbors"].to_numpy().ravel()).argmax()
    equation = spec.spatial.at(typical)
    root, target = _regression(spec, equation, typical)
    mean, factor = spec.priors.beta.scaled_moments(equation)
    mean = mean * equation.lag.level(spec.rhos(typical)[0])

    # On the scale where the data's noise is standard, the prior takes back this much of them.
    seen = root @ factor
    pull = np.linalg.solve(seen @ seen.T + np.eye(len(root)), target - root @ mean)
    inverse = np.linalg.inv(root)
    # Uncertainty in rho makes the error larger than the regression alone says.
    error = np.maximum(np.linalg.norm(inverse, axis=1), posterior["beta"].data.std(axis=(0, 1)))
    moved = np.abs(inverse @ pull) / error
    if moved.max() > 1:
        warn(
            f"The default prior has moved {listing(np.array(spec.names)[moved > 1])} by up to "
            f"{moved.max():.1f} standard errors from what the data say, as it can when columns are "
            "nearly collinear. Use priors='adaptive', or centre the columns before taking powers "
            "and products.",
            PriorWarning,
        )
