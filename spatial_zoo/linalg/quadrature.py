"""Nodes for integrating a likelihood against a Normal density, in many places at once."""

import numpy as np

_REACH = 7.5
_STEP = 0.75
# A log or logit link makes a likelihood turn within about this much of the field.
_FEATURE = 1.2
_MOST = 80


def standard_nodes(widest: float) -> np.ndarray:
    """Return evenly spaced scores, close enough for integrands whose sd is at most `widest`."""
    count = min(int(np.ceil(_REACH / min(_STEP, _FEATURE / widest))), _MOST)
    return np.linspace(-_REACH, _REACH, 2 * count + 1)
