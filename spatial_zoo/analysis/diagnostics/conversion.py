"""Translate between the rho of a MESS model and that of a SAR model."""

from typing import Any

import numpy as np

from spatial_zoo.errors import ModelError


def mess_to_sar(rho: Any) -> Any:
    """Return ``1 - exp(rho)``, the SAR rho that corresponds to a MESS rho.

    With row-standardised weights the two models then have the same total multiplier,
    ``exp(-rho) = 1 / (1 - rho_SAR)``. They spread it differently, so fitted values agree only
    roughly.

    Parameters
    ----------
    rho : float, array or DataArray

    Returns
    -------
    float, array or DataArray
        Like `rho`, with its labels.

    Examples
    --------
    >>> print(round(mess_to_sar(-0.5), 3))
    0.393
    """
    return 0 - np.expm1(rho)


def sar_to_mess(rho: Any) -> Any:
    """Return ``log(1 - rho)``, the MESS rho that corresponds to a SAR rho; see `mess_to_sar`.

    Parameters
    ----------
    rho : float, array or DataArray
        Below 1.

    Returns
    -------
    float, array or DataArray
        Like `rho`, with its labels.
    """
    if (np.asarray(rho) >= 1).any():
        raise ModelError(
            f"A SAR rho of {np.nanmax(np.asarray(rho)):g} has no MESS counterpart. Give values "
            "below 1, from a model with row-standardised weights."
        )
    return np.log1p(np.subtract(0, rho))
